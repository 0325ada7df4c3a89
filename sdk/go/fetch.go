package meshhost

import (
	"maps"
	"slices"

	"github.com/meshhost/meshhost/abi"
)

// Request is an outbound HTTP request. An empty Method means GET.
type Request struct {
	Method, URL string
	Headers     map[string]string
	Body        []byte
}

// Response is the answer to a Request. Its header names are in lower case, and the
// values of a repeated one are joined with commas.
type Response struct {
	Status  int
	Headers map[string]string
	Body    []byte
}

// ErrDenied is the error for what the pool's allow does not grant.
const ErrDenied = abi.CodeDenied

// Fetch makes a request at once. It is no part of the transaction, so it stands even
// if the call fails, and may be made again if the call is retried. After an error,
// which is an abi.Code, the pool's log says why.
func (c *Context) Fetch(request Request) (Response, error) {
	asked := abi.HTTPRequest{Method: request.Method, URL: request.URL, Body: request.Body}
	for _, name := range slices.Sorted(maps.Keys(request.Headers)) {
		asked.Headers = append(asked.Headers, abi.Pair{Key: name, Value: []byte(request.Headers[name])})
	}
	answer, code := c.host.Fetch(asked)
	if code != abi.CodeOK {
		return Response{}, code
	}
	response := Response{Status: int(answer.Status), Headers: map[string]string{}, Body: answer.Body}
	for _, header := range answer.Headers {
		if earlier, repeated := response.Headers[header.Key]; repeated {
			header.Value = slices.Concat([]byte(earlier), []byte(","), header.Value)
		}
		response.Headers[header.Key] = string(header.Value)
	}
	return response, nil
}
