package route

import (
	"reflect"
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wire"
)

func TestMalformedRoutesAreRefused(t *testing.T) {
	for _, text := range []string{"Local", "local:", ":", "direct_id", "direct_id:", "direct_id:-1", "direct_id:1:2", "range:1", "range:1:2:3", "physical:one", "direct_hash:18446744073709551616"} {
		if to, err := Parse(text); wire.CodeOf(err) != wire.Invalid {
			t.Errorf("%q gave %+v, %v", text, to, err)
		}
	}
}

func TestNeighbourhoodsCoverASpanOnce(t *testing.T) {
	random := testkit.Random(t)
	for range 200 {
		owners := random.Perm(1 + random.IntN(100))
		l := layout{len(owners), func(i int) uint64 { return uint64(owners[i] % 3) }}
		first, size := random.IntN(len(owners)), 1+random.IntN(8)
		s := span{first: first, count: 1 + random.IntN(len(owners)-first)}
		chunks := l.neighbourhoods(s, size)
		for _, chunk := range chunks {
			if len(chunk) > size || slices.ContainsFunc(chunk, func(i int) bool { return l.owner(i) != l.owner(chunk[0]) }) {
				t.Fatalf("the chunk %v is over %d or has two owners", chunk, size)
			}
		}
		all := slices.Sorted(slices.Values(slices.Concat(chunks...)))
		if len(slices.Compact(all)) != s.count || len(all) != s.count || all[0] != first || all[s.count-1] != first+s.count-1 || len(chunks) > s.count/size+3 {
			t.Fatalf("%+v in chunks of %d gave %v", s, size, chunks)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, text := range []string{"", "dynamic", "range:3:18446744073709551615", "direct_hash:77", "physical:2"} {
		f.Add(text)
	}
	f.Fuzz(func(t *testing.T, text string) {
		to, _ := Parse(text)
		s, err := to.resolve(layout{5, func(i int) uint64 { return uint64(1 + i%2) }}, 1, 4)
		if err == nil && (s.first < 0 || s.count < 1 || s.first+s.count > 5) {
			t.Errorf("%q gave %+v", text, s)
		}
	})
}

func FuzzMessages(f *testing.F) {
	f.Add(request{generations{1, 2}, "p", control.PoolID{Major: 2}, pool.Call{Method: "m", ID: "id", Input: []byte("in"), Generated: true}, []target{{3, 4, 5}}}.encode()[1:])
	withArgs := request{generations{1, 2}, "p", control.PoolID{}, pool.Call{Method: "m", Args: []string{"-v", ""}}, nil}
	f.Add(withArgs.encode()[1:])
	f.Add(response{generations{1, 2}, 2, pool.Reply{}, pool.ErrMoved}.encode()[1:])
	f.Fuzz(func(t *testing.T, data []byte) {
		for _, kind := range []byte{kindRequest, kindRequestWithArgs} {
			q, err := decodeRequest(append([]byte{kind}, data...))
			if err != nil {
				continue
			}
			again, _ := decodeRequest(q.encode())
			if again.call.Deadline.IsZero() == q.call.Deadline.IsZero() { // it travels as the time that is left
				again.call.Deadline = q.call.Deadline
			}
			if !reflect.DeepEqual(q, again) {
				t.Errorf("%+v came back as %+v", q, again)
			}
		}
		if a, err := decodeResponse(append([]byte{kindResponse}, data...)); err == nil {
			if again, _ := decodeResponse(a.encode()); !reflect.DeepEqual(a, again) {
				t.Errorf("%+v came back as %+v", a, again)
			}
		}
	})
}
