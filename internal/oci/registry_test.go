package oci

import "testing"

func TestOnlyLoopbackGoesWithoutTLS(t *testing.T) {
	for registry, want := range map[string]bool{
		"localhost": true, "localhost:5000": true, "127.0.0.1:5000": true, "127.8.0.1": true, "[::1]:5000": true,
		"registry.example": false, "192.0.2.1:5000": false, "localhost.example": false, "127.0.0.1.example:5000": false,
	} {
		if a, err := Parse(Scheme + registry + "/team/counter:v1"); err != nil || a.PlainHTTP != want {
			t.Errorf("%s: plain HTTP is %v, with error %v", registry, a.PlainHTTP, err)
		}
	}
}
