package wire

import (
	"bytes"
	"encoding/json"
	"strings"
	"testing"
)

func nested(depth int) []byte {
	return []byte(strings.Repeat("[", depth) + strings.Repeat("]", depth))
}

func TestCheckDepth(t *testing.T) {
	wide := "[" + strings.Repeat(`{"a":"\"[[{\\"},`, 1000) + "0]"
	for _, text := range [][]byte{nested(MaxDepth), []byte(wide), nil} {
		if err := CheckDepth(text); err != nil {
			t.Errorf("%.40s gave %v", text, err)
		}
	}
	if err := CheckDepth(nested(MaxDepth + 1)); CodeOf(err) != Invalid {
		t.Errorf("one level too many gave %v", err)
	}
}

func TestListableLosesNothing(t *testing.T) {
	if got := Listable(nested(maxListedDepth)); !bytes.Equal(got, nested(maxListedDepth)) {
		t.Errorf("a value that can be listed became %.40s", got)
	}
	var text string
	if err := json.Unmarshal(Listable(nested(9998)), &text); err != nil || text != string(nested(9998)) {
		t.Errorf("got %.40q, %v", text, err)
	}
}

// FuzzDeeperThan compares the scan with the tokens of encoding/json.
func FuzzDeeperThan(f *testing.F) {
	f.Add([]byte(`{"a\\":[["]\"]",{}]],"[":[]}`))
	f.Add([]byte(`[["\`))
	f.Fuzz(func(t *testing.T, text []byte) {
		DeeperThan(text, 0) // which must not panic on any text
		if !json.Valid(text) {
			return
		}
		decoder := json.NewDecoder(bytes.NewReader(text))
		decoder.UseNumber()
		depth, deepest := 0, 0
		for token, err := decoder.Token(); err == nil; token, err = decoder.Token() {
			switch token {
			case json.Delim('['), json.Delim('{'):
				depth++
			case json.Delim(']'), json.Delim('}'):
				depth--
			}
			deepest = max(deepest, depth)
		}
		if DeeperThan(text, deepest) || deepest > 0 && !DeeperThan(text, deepest-1) {
			t.Fatalf("the depth is %d, and the scan disagrees", deepest)
		}
	})
}
