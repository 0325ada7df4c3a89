package bench

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	w "github.com/meshhost/meshhost/host/internal/wasmtest"
)

var shrink = flag.Int("shrink", 1, "divides the data of BenchmarkSpread, BenchmarkManyKeys, BenchmarkManyStreams and BenchmarkBackup")

const shelfKeySize = 8

// shelf is a pool that holds bulk data. Its values are incompressible and follow from
// their container and key, so all can be checked without being kept.
type shelf struct {
	name       string
	containers int
	valueSize  int
	// keys is how many each container has been given.
	keys int
}

// perCall is the most keys that a call writes or reads.
func (s *shelf) perCall() int { return min(250, 1<<20/s.valueSize) }

func (s *shelf) size() int { return s.containers * s.keys * (shelfKeySize + s.valueSize) }

// plugin answers a body that is one key with the page from there on, and stores any other as keys and values.
func (s *shelf) plugin() []byte {
	const framing = 16
	pages := ((s.perCall()+1)*(shelfKeySize+s.valueSize+framing))>>16 + 1
	room, value := int32(pages<<16), int32(s.valueSize)
	var m w.Module
	read, write, put, scan := m.Host("input_read"), m.Host("output_write"), m.Host("state_put"), m.Host("state_scan")
	m.Callback(abi.Call, w.Call(read, 0, room), w.I32(shelfKeySize), w.I32Ne,
		w.If(w.Loop(
			w.LocalGet(1), w.I32(shelfKeySize), w.LocalGet(1), w.I32(shelfKeySize), w.I32Add, w.Call(put, value), w.Drop,
			w.LocalGet(1), w.I32(shelfKeySize+value), w.I32Add, w.LocalTee(1), w.LocalGet(0), w.I32Ne, w.BrIf(0),
		), w.OK, w.Return),
		w.I32(shelfKeySize), w.Call(scan, 0, shelfKeySize, 0, 0, int32(s.perCall()), shelfKeySize, room-shelfKeySize), w.Call(write))
	return m.Plugin(uint32(pages))
}

func (s *shelf) deploy(b *testing.B, via *client.Client) {
	_, err := via.PutModule(b.Context(), s.name, s.plugin())
	testkit.Check(b, err)
	_, err = via.PutPool(b.Context(), s.name, client.PoolSpec{Module: s.name, Containers: s.containers, Limits: client.Limits{Timeout: client.Duration(time.Minute)}})
	testkit.Check(b, err)
}

func (s *shelf) appendItem(to []byte, container, key int) []byte {
	to = binary.BigEndian.AppendUint64(to, uint64(key))
	random := rand.NewPCG(uint64(container)<<32|uint64(s.valueSize), uint64(key))
	for range s.valueSize / 8 {
		to = binary.LittleEndian.AppendUint64(to, random.Uint64())
	}
	return to
}

// call repeats itself, which does no harm. The client would do so under an idempotency key, and so have every reply stored.
func (s *shelf) call(b *testing.B, via *client.Client, container int, body []byte) ([]byte, error) {
	for deadline := time.Now().Add(3 * time.Minute); ; time.Sleep(50 * time.Millisecond) {
		reply, err := via.Call(b.Context(), client.Call{Pool: s.name, Method: "m", To: fmt.Sprint("direct_id:", container), Body: body})
		if code := client.CodeOf(err); code != client.Unavailable && code != client.OutcomeUnknown && code != client.Overloaded || time.Now().After(deadline) {
			return reply.Body, err
		}
	}
}

func (s *shelf) eachContainer(b *testing.B, do func(container int) error) {
	b.Helper()
	group, ctx := errgroup.WithContext(b.Context())
	group.SetLimit(shelfClients)
	for container := 0; container < s.containers && ctx.Err() == nil; container++ {
		group.Go(func() error { return do(container) })
	}
	testkit.Check(b, group.Wait())
}

// add gives each container so many more keys.
func (s *shelf) add(b *testing.B, via *client.Client, keys int) {
	b.Helper()
	for end := s.keys + keys; s.keys < end; {
		count := min(s.perCall(), end-s.keys)
		s.eachContainer(b, func(container int) error {
			body := make([]byte, 0, count*(shelfKeySize+s.valueSize))
			for i := range count {
				body = s.appendItem(body, container, s.keys+i)
			}
			_, err := s.call(b, via, container, body)
			return err
		})
		s.keys += count
	}
}

// verify fails unless the pool holds exactly what it was given.
func (s *shelf) verify(b *testing.B, via *client.Client) {
	b.Helper()
	s.eachContainer(b, func(container int) error {
		key, want := 0, []byte(nil)
		for more := true; more; {
			var page abi.Page
			reply, err := s.call(b, via, container, binary.BigEndian.AppendUint64(nil, uint64(key)))
			if err := cmp.Or(err, abi.Unmarshal(reply, &page)); err != nil {
				return err
			}
			for _, item := range page.Items {
				if want = s.appendItem(want[:0], container, key); item.Key != string(want[:shelfKeySize]) || !bytes.Equal(item.Value, want[shelfKeySize:]) {
					return fmt.Errorf("key %d of %s/%d is missing or altered", key, s.name, container)
				}
				key++
			}
			more = page.More
		}
		if key != s.keys {
			return fmt.Errorf("%s/%d has %d keys of %d", s.name, container, key, s.keys)
		}
		return nil
	})
}
