package wasmtest

import "github.com/meshhost/meshhost/abi"

// FetchIn gets a URL in a callback other than abi.Call, and then succeeds with no output. Calls succeed at once.
func FetchIn(cb abi.Callback, url string) []byte {
	var m Module
	fetch, request := m.Host("http_request"), abi.Marshal(&abi.HTTPRequest{Method: "GET", URL: url})
	m.Data(0, string(request))
	m.Callback(cb, Call(fetch, 0, int32(len(request)), 0, 0), Drop, OK)
	return m.call(OK)
}
