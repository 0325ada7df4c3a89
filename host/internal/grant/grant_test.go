package grant

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// These judge names and addresses, and dial nothing.
func TestWhatRulesAllow(t *testing.T) {
	all, err := parseRules([]string{"API.example.com.", "*.cdn.example:443", "10.1.0.0/16", "192.168.0.5:8080", "[fd00::1]:80", "localhost:9000"})
	testkit.Check(t, err)
	for host, want := range map[string]bool{
		"api.example.com": true, "Api.Example.Com.": true, "a.b.cdn.example": true, "10.1.2.3": true, "::ffff:10.1.2.3": true,
		"cdn.example": false, "evilcdn.example": false, "api.example.com.evil.example": false, "10.2.0.1": false, "192.168.0.5": false, "": false,
	} {
		if all.allowHost(host, 443) != want {
			t.Errorf("the host %q was judged wrongly", host)
		}
	}
	for want, addresses := range map[bool]string{
		true: "203.0.113.9:1 [2001:db8::1]:1 10.1.9.9:1 192.168.0.5:8080 [fd00::1]:80 127.0.0.1:9000 [::1]:9000",
		false: "10.2.0.1:1 192.168.0.5:80 172.16.0.1:1 127.0.0.1:9001 [::ffff:127.0.0.1]:1 169.254.0.9:80 [fe80::1%eth0]:80 0.0.0.0:9000 [::]:9000 " +
			"100.64.0.1:1 224.0.0.1:1 255.255.255.255:1 [64:ff9b::a00:1]:1 [2002:a00:1::]:1 [fd00::2]:80",
	} {
		for address := range strings.FieldsSeq(addresses) {
			if all.allowAddress(netip.MustParseAddrPort(address)) != want {
				t.Errorf("the address %s was judged wrongly", address)
			}
		}
	}
}

func TestMalformedGrantsAreRefused(t *testing.T) {
	for text, allow := range map[string]wire.Allow{
		"no scheme":     {HTTP: []string{"https://example.com"}},
		"example.com/x": {HTTP: []string{"example.com/x"}},
		"example.com:0": {HTTP: []string{"example.com:0"}},
		`has ""`:        {HTTP: []string{""}},
		"256 entries":   {HTTP: make([]string, 257)},
		"hold =":        {Env: map[string]string{"A=B": ""}},
		"both absolute": {Folders: map[string]string{"data": "/srv"}},
		"folder_roots":  {Folders: map[string]string{"/data": "/"}},
		"both in":       {Secrets: map[string]string{"k": "v"}},
	} {
		if err := Check(wire.PoolSpec{Allow: allow, Config: wire.PluginConfig{"k": ""}}, nil); err == nil || !strings.Contains(err.Error(), text) {
			t.Errorf("%+v gave %v", allow, err)
		}
	}
}

func TestSecretsAreHiddenWholeAndByLine(t *testing.T) {
	secrets := map[string]string{"a": "key", "b": "key-two", "pem": "first line\nab\nsecond line\n", "none": ""}
	s := New("p", wire.PoolSpec{Allow: wire.Allow{Secrets: secrets}}, nil)
	if got := s.Hide("key-two, key, ab, second line"); got != "(hidden), (hidden), ab, (hidden)" {
		t.Error(got)
	}
}

func FuzzParseRule(f *testing.F) {
	for _, entry := range []string{"*", "a.b:80", "[::1]:80", "10.0.0.0/8"} {
		f.Add(entry)
	}
	f.Fuzz(func(t *testing.T, entry string) {
		r, ok := parseRule(entry)
		if ok && !r.network.IsValid() && r.pattern != "localhost" && (rules{r}).allowAddress(netip.MustParseAddrPort("127.0.0.1:80")) {
			t.Errorf("the pattern %q reaches loopback", entry)
		}
	})
}

func TestHidingTwiceChangesNothing(t *testing.T) {
	s := New("p", wire.PoolSpec{Allow: wire.Allow{Secrets: map[string]string{"short": "den"}}}, nil)
	if got := s.Hide(s.Hide("a den")); got != "a (hidden)" {
		t.Errorf("got %q", got)
	}
}
