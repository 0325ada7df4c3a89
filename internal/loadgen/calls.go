package loadgen

import (
	"bytes"
	"encoding/json"
	"fmt"
	"net/url"
	"strconv"
	"unicode/utf8"
)

// Calls is one method with one body, called on each of some keys in turn.
type Calls struct {
	Pool, Method string
	Body         []byte
	// The keys are KeyPrefix and a number from 0 to Keys-1.
	KeyPrefix string
	Keys      int
}

// Key gives the key of the call with that number.
func (c Calls) Key(number int64) string { return string(c.appendNumber([]byte(c.KeyPrefix), number)) }

func (c Calls) appendNumber(dst []byte, number int64) []byte {
	return strconv.AppendInt(dst, number%int64(c.Keys), 10)
}

// Fill gives the Fill of a Plan with that Batch.
func (c Calls) Fill(batch int) func(*Request, int64, int) {
	path := "/v1/pools/" + url.PathEscape(c.Pool)
	if batch == 0 {
		path += "/call/" + url.PathEscape(c.Method) + "?key=" + url.QueryEscape(c.KeyPrefix)
		return func(r *Request, number int64, _ int) {
			r.Path, r.Body = c.appendNumber(append(r.Path, path...), number), append(r.Body, c.Body...)
		}
	}
	call := struct {
		Method string `json:"method"`
		Text   string `json:"body,omitempty"`
		Binary []byte `json:"body_base64,omitempty"`
		Key    string `json:"key"`
	}{Method: c.Method, Binary: c.Body, Key: c.KeyPrefix}
	if utf8.Valid(c.Body) {
		call.Text, call.Binary = string(c.Body), nil
	}
	start, _ := json.Marshal(call) // strings and bytes always encode
	start, path = bytes.TrimSuffix(start, []byte(`"}`)), path+"/batch"
	return func(r *Request, first int64, count int) {
		r.Path, r.Body = append(r.Path, path...), append(r.Body, `{"calls":[`...)
		for i := range int64(count) {
			r.Body = append(c.appendNumber(append(r.Body, start...), first+i), `"},`...)
		}
		r.Body = append(r.Body[:len(r.Body)-1], "]}"...)
	}
}

type result struct {
	Error *struct{ Code, Message string }
}

// judge counts the calls of a request by its reply.
func (r *run) judge(count int64, status int, body []byte) {
	// Within a JSON string, the quotes would be escaped.
	if status/100 == 2 && (r.Batch == 0 || bytes.HasPrefix(body, []byte(`{"results":[`)) && !bytes.Contains(body, []byte(`"error":`))) {
		r.succeeded.Add(count)
		return
	}
	var reply struct {
		result
		Results []result
	}
	switch err := json.Unmarshal(body, &reply); {
	case err == nil && reply.Error != nil:
		r.fail(count, reply.Error.Code, reply.Error.Message)
	case err != nil || int64(len(reply.Results)) != count:
		r.fail(count, fmt.Sprint("http_", status), string(body[:min(len(body), 300)]))
	default:
		for _, each := range reply.Results {
			if each.Error == nil {
				r.succeeded.Add(1)
			} else {
				r.fail(1, each.Error.Code, each.Error.Message)
			}
		}
	}
}
