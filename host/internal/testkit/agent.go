package testkit

import (
	"context"
	"encoding/json"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/coder/websocket/wsjson"

	"github.com/meshhost/meshhost/host/internal/wire"
)

// Ask sends a request such as "GET http://...", with headers as names and values in turn.
func Ask(t testing.TB, line, body string, headers ...string) (status int, reply string) {
	t.Helper()
	method, url, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	Check(t, err)
	for request.Close = true; len(headers) > 0; headers = headers[2:] {
		request.Header.Set(headers[0], headers[1])
	}
	response, err := http.DefaultClient.Do(request)
	Check(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	Check(t, err)
	return response.StatusCode, string(text)
}

// Socket is a peer's connection to /ws.
type Socket struct {
	*websocket.Conn
	wire.Session
	t testing.TB
}

// Dial trades a token for a JWT, and connects with that.
func Dial(t testing.TB, url, token string) Socket {
	t.Helper()
	s := Socket{t: t}
	_, reply := Ask(t, "POST "+url+"/api/token", "", "x-api-key", token)
	Check(t, json.Unmarshal([]byte(reply), &s.Session))
	var err error
	s.Conn, _, err = websocket.Dial(t.Context(), url+"/ws?token="+s.Token, nil) //nolint:bodyclose // the library does
	Check(t, err)
	t.Cleanup(func() { _ = s.CloseNow() })
	s.SetReadLimit(-1)
	return s
}

// Say sends a message under the socket's own peer id.
func (s Socket) Say(kind, target, payload string) {
	s.t.Helper()
	Check(s.t, wsjson.Write(s.t.Context(), s.Conn, wire.Signal{Type: kind, PeerID: s.PeerID, Target: target, Payload: []byte(payload)}))
}

// Hear gives the next message as "TYPE PEER PAYLOAD", or why the socket has ended.
func (s Socket) Hear() string {
	ctx, cancel := context.WithTimeout(s.t.Context(), 3*time.Minute)
	defer cancel()
	var m wire.Signal
	if err := wsjson.Read(ctx, s.Conn, &m); err != nil {
		return err.Error()
	}
	return m.Type + " " + m.PeerID + " " + string(m.Payload)
}

// Expect ends the test unless Hear has some text.
func (s Socket) Expect(text string) {
	s.t.Helper()
	if got := s.Hear(); !strings.Contains(got, text) {
		s.t.Fatalf("%s heard %.300q, not %q", s.PeerID, got, text)
	}
}
