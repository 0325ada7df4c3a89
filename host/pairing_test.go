package host_test

import (
	"bytes"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/coder/websocket"
	"github.com/golang-jwt/jwt/v5"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

func (n node) code() string {
	return field(n.answers(200, "expires_in", n.host.Token(), "POST /api/pairing/generate-code", ""), "code")
}

func (n node) pair(name string) client.Pairing {
	n.t.Helper()
	entry, err := n.Pair(n.t.Context(), n.code(), name)
	testkit.Check(n.t, err)
	approved, err := n.Decide(n.t.Context(), entry.ID, "approve")
	testkit.Check(n.t, err)
	approved.Secret = entry.Secret
	return approved
}

func TestADeviceIsPairedAndRevoked(t *testing.T) {
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	admin, request := n.host.Token(), fmt.Sprintf(`{"code":%q,"agent_name":"pi"}`, n.code())
	entry := n.answers(200, `"status":"pending_approval"`, "", "POST /api/pairing/pair", request)
	n.answers(401, "invalid or expired", "", "POST /api/pairing/pair", request)
	path, secret := "/api/pairing/"+field(entry, "id"), field(entry, "pairing_secret")
	status := func() string { return n.answers(200, "", "", "GET "+path+"/status", "", "x-pairing-secret", secret) }
	n.answers(401, "x-pairing-secret", admin, "GET "+path+"/status", "")
	n.answers(200, `"agent_name":"pi"`, "", "GET /api/pairing/pending", "", "x-admin-token", admin)
	n.answers(409, "pending_approval", admin, "POST "+path+"/revoke", "")
	before := status()
	token := field(n.answers(200, `"status":"approved"`, admin, "POST "+path+"/approve", ""), "device_token")
	if !regexp.MustCompile(`^dt_[0-9a-f]{32}$`).MatchString(token) || field(status(), "device_token") != token || strings.Contains(before+n.answers(200, "pi", admin, "GET /api/pairing/all", ""), "dt_") {
		t.Fatalf("the token is %s, and the status was %s", token, before)
	}
	n.answers(409, "approved", admin, "POST "+path+"/reject", "")
	files, _ := filepath.Glob(filepath.Join(config.Data, "store", "*.mem"))
	if stored, _ := os.ReadFile(files[0]); !bytes.Contains(stored, []byte(field(entry, "id"))) || bytes.Contains(stored, []byte(token[3:])) || bytes.Contains(stored, []byte(secret)) {
		t.Error("the store lacks the entry, or has its secrets")
	}

	testkit.Check(t, n.host.Close())
	n = start(t, config)
	other, shared := n.pair("other").DeviceToken, n.token("shared", "agent")
	n.answers(200, field(entry, "peer_id"), "", "POST /api/token", "", "x-device-token", token)
	n.beat(token, "extra", "")
	n.beat(shared, "plain", "")
	for _, c := range [][2]string{{other, "pi"}, {shared, "pi"}, {other, "extra"}, {shared, "extra"}, {other, "plain"}, {other, field(entry, "peer_id")}} {
		n.answers(403, "bound to another device", c[0], "POST /api/hub/heartbeat", `{"agent_id":"`+c[1]+`"}`)
	}
	n.answers(403, "bound to another device", other, "DELETE /api/registry/agents/extra", "")
	socket := testkit.Dial(t, n.host.URL(), token)
	n.beat(socket.Token, "pi", "")
	n.answers(200, "revoked", admin, "POST "+path+"/revoke", "")
	socket.Expect("revoked")
	for _, gone := range []string{token, socket.Token} {
		n.answers(401, "revoked", gone, "POST /api/hub/heartbeat", `{"agent_id":"pi"}`)
	}
	if n.beat(other, "extra", ""); strings.Contains(status(), "dt_") {
		t.Error("a revoked device can still collect its token")
	}
}

func TestPairingIsLimited(t *testing.T) {
	try := func(n node, status int, want, body, from string) {
		t.Helper()
		n.answers(status, want, "", "POST /api/pairing/pair", body, "X-Forwarded-For", from)
	}
	const wrong = `{"code":"000000","agent_name":"a"}`
	n := start(t, host.Config{})
	try(n, 400, "malformed", `{`, "192.0.2.1")
	try(n, 400, "six digits", `{"code":"12345"}`, "192.0.2.2")
	try(n, 400, "agent_name", `{"code":"123456"}`, "192.0.2.3")
	try(n, 401, "invalid", wrong, "192.0.2.4")
	try(n, 401, "invalid", wrong, "192.0.2.5")
	try(n, 429, "an address has 5", `{`, "192.0.2.6")

	n = start(t, host.Config{Registry: host.Registry{PairTries: 1, WrongGuesses: 3, TrustedProxies: []host.Network{{Prefix: netip.MustParsePrefix("127.0.0.0/8")}}}})
	try(n, 401, "invalid", wrong, "192.0.2.1")
	try(n, 429, "an address has 1", wrong, "192.0.2.9, 192.0.2.1, 127.0.0.2")
	try(n, 401, "invalid", wrong, "2001:db8::1")
	try(n, 429, "an address has 1", wrong, "[2001:db8::2]:80")
	try(n, 401, "invalid", wrong, "192.0.2.2")
	try(n, 429, "3 wrong codes", wrong, "192.0.2.3")

	n = start(t, host.Config{Registry: host.Registry{CodeTTL: ms(1), PairTries: 1, PairWindow: ms(1)}})
	for range 2 {
		code := n.code()
		time.Sleep(2 * time.Millisecond)
		try(n, 401, "expired", `{"agent_name":"a","code":"`+code+`"}`, "")
	}
}

func TestUndecidedPairingsAreForgotten(t *testing.T) {
	n := start(t, host.Config{Registry: host.Registry{PairCleanup: ms(20), PairRetention: ms(2000)}})
	kept := n.pair("kept")
	_, err := n.Pair(t.Context(), n.code(), "waiting")
	testkit.Check(t, err)
	testkit.Eventually(t, "only one is left", func() bool { all, _ := n.Pairings(t.Context()); return len(all) == 1 && all[0].ID == kept.ID })
}

func TestSessionsAreChecked(t *testing.T) {
	n := start(t, host.Config{})
	token := field(n.answers(200, `"peer_id":"admin","role":"agent"`, n.host.Token(), "POST /api/token", ""), "token")
	claims := jwt.MapClaims{}
	_, _, err := jwt.NewParser().ParseUnverified(token, claims)
	if err != nil || claims["sub"] != "admin" || claims["exp"].(float64)-claims["iat"].(float64) != 300 {
		t.Fatalf("got %v, %v", claims, err)
	}
	n.answers(403, "scope admin", token, "GET /api/pairing/all", "")
	n.answers(403, "renew", token, "POST /api/token", "")
	n.answers(400, "WebSocket", "", "GET /ws?token="+token, "")
	signed, _ := jwt.NewWithClaims(jwt.SigningMethodHS256, claims).SignedString([]byte("another key"))
	unsigned, _ := jwt.NewWithClaims(jwt.SigningMethodNone, claims).SignedString(jwt.UnsafeAllowNoneSignatureType)
	for bad, want := range map[string]string{signed: "signature", unsigned: "signature", n.host.Token(): "not a JWT", "": "not a JWT"} {
		n.answers(401, want, "", "GET /ws?token="+bad, "")
	}
	n = start(t, host.Config{Registry: host.Registry{SessionTTL: 1}})
	n.answers(401, "expired", "", "GET /ws?token="+field(n.answers(200, "", n.host.Token(), "POST /api/token", ""), "token"), "")
}

func TestSignaling(t *testing.T) {
	n := start(t, host.Config{})
	url, bobs := n.host.URL(), n.token("bob", "agent")
	ada, old := testkit.Dial(t, url, n.token("ada", "agent")), testkit.Dial(t, url, bobs)
	bob := testkit.Dial(t, url, bobs)
	old.Expect("replaced")
	ada.Say("register", "", "null")
	ada.Expect(`peer_list registry {"peers":["bob"]}`)
	for _, dropped := range []string{`{"type":"offer","peer_id":"eve","target_id":"bob"}`, `{"type":"peer_list","peer_id":"ada","target_id":"bob"}`, `{`} {
		testkit.Check(t, ada.Write(t.Context(), websocket.MessageText, []byte(dropped)))
	}
	ada.Say("offer", "nobody", "1")
	ada.Say("offer", "bob", `{"sdp":"v=0"}`)
	bob.Expect(`offer ada {"sdp":"v=0"}`)
	n.answers(200, "", bobs, "POST /api/hub/heartbeat", `{"agent_id":"b","sidecar_peer_id":"bob"}`)
	n.answers(200, `"mesh_peers":["ada"]|[{"from_peer":"ada","to_peer":"bob"}]`, bobs, "GET /api/hub/network/topology", "")

	// Bob stops reading, which costs Ada nothing.
	testkit.Eventually(t, "his queue is full", func() bool {
		for range 20 {
			ada.Say("ice_candidate", "bob", `"`+strings.Repeat("x", 60<<10)+`"`)
		}
		return strings.Contains(n.answers(200, "", n.host.Token(), "GET /metrics", ""), `{part="signal",reason="slow_subscriber"}`)
	})
	ada.Say("register", "", "null")
	ada.Expect("peer_list")
	_ = bob.CloseNow()
	ada.Say("offer", "bob", `"`+strings.Repeat("x", 64<<10)+`"`)
	ada.Expect("TooBig")
}
