package discover

import (
	"strings"
	"testing"

	"github.com/miekg/dns"

	"github.com/meshhost/meshhost/host/internal/testkit"
)

func TestOnlyWellFormedAnswersOfNodesCount(t *testing.T) {
	const node, printer = "a._meshhost._tcp.local.", "a._ipp._tcp.local."
	for _, test := range []struct{ name, field, want string }{
		{node, "address=192.0.2.1:7701", "192.0.2.1:7701"},
		{node, "address=[2001:db8::1]:7701", "[2001:db8::1]:7701"},
		{node, "address=node.example:7701", "node.example:7701"},
		{printer, "address=192.0.2.1:7701", ""},
		{node, "192.0.2.1:7701", ""},
		{node, "address=192.0.2.1", ""},
		{node, "address=:7701", ""},
		{node, "address=192.0.2.1:0", ""},
		{node, "address=192.0.2.1:65536", ""},
	} {
		text := &dns.TXT{Hdr: dns.RR_Header{Name: test.name, Rrtype: dns.TypeTXT, Class: dns.ClassINET}, Txt: []string{"later=1", test.field}}
		packet, err := (&dns.Msg{Answer: []dns.RR{text}}).Pack()
		testkit.Check(t, err)
		if got := strings.Join(peerAddresses(packet), " "); got != test.want {
			t.Errorf("%s with %s gave %q", test.name, test.field, got)
		}
		for size := range packet {
			if got := peerAddresses(packet[:size]); got != nil {
				t.Errorf("the first %d bytes of %q gave %q", size, packet, got)
			}
		}
	}
}
