package host

import (
	"slices"
	"strings"
	"testing"
)

func TestThePeersFileOfFormat1IsRead(t *testing.T) {
	record := parsePeersFile([]byte("3\r\n10.0.0.1:7701\r\nnode2:7701\r\n"))
	if record.GetNode() != 3 || !slices.Equal(record.GetPeers(), []string{"10.0.0.1:7701", "node2:7701"}) {
		t.Errorf("got %v", record)
	}
}

func FuzzParsePeersFile(f *testing.F) {
	f.Add([]byte("3\n10.0.0.1:7701\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		record := parsePeersFile(data)
		isBlank := func(address string) bool { return strings.TrimSpace(address) == "" }
		if record.GetNode() > 255 || slices.ContainsFunc(record.GetPeers(), isBlank) {
			t.Errorf("%q gave %v", data, record)
		}
	})
}
