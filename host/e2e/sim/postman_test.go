package sim

import (
	"encoding/binary"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// post drives pools of wasmtest.Postman through one client.
type post struct {
	*world
	via *client.Client
}

func (w *world) newPost(via *client.Client) post {
	_, err := via.PutModule(w.alive, "postman", modules["postman"])
	testkit.Check(w.t, err)
	return post{w, via}
}

func postmanSpec(spec client.PoolSpec) client.PoolSpec {
	spec.Module, spec.Containers = "postman", max(spec.Containers, 1)
	spec.Allow = client.Allow{Send: []string{"*"}, Publish: client.Channels{"*", "stream:*"}}
	return spec
}

func (p post) pool(name string, spec client.PoolSpec) {
	p.t.Helper()
	_, err := p.via.PutPool(p.alive, name, postmanSpec(spec))
	testkit.Check(p.t, err)
}

func label(number int, kind byte) string {
	return fmt.Sprintf("%0*d%c", wasmtest.LabelSize-1, number, kind)
}

func labels(from, to int, kind byte) (all []string) {
	for number := from; number < to; number++ {
		all = append(all, label(number, kind))
	}
	return all
}

func sending(pool, key, body string) []byte {
	return append([]byte{wasmtest.PostSend}, abi.Marshal(&abi.Outgoing{Pool: pool, Key: key, Body: []byte(body)})...)
}

func publishing(kind, name, body string) []byte {
	return append([]byte{wasmtest.PostPublish}, abi.Marshal(&abi.Publication{Kind: kind, Name: name, Body: []byte(body)})...)
}

func setting(due time.Time, label string) []byte {
	return append(binary.LittleEndian.AppendUint64([]byte{wasmtest.PostTimer}, uint64(due.UnixNano())), label...)
}

func (p post) try(pool, key string, body []byte) error {
	_, err := p.via.Call(p.alive, client.Call{Pool: pool, Method: "m", Key: key, Body: body})
	return err
}

func (p post) do(pool string, body []byte) {
	p.t.Helper()
	testkit.Check(p.t, p.try(pool, "", body))
}

func (p post) cure(pool string) {
	p.t.Helper()
	for container := range p.describe(pool).Containers {
		_, err := p.via.Call(p.alive, client.Call{Pool: pool, Method: "m", To: fmt.Sprint("direct_id:", container), Body: []byte{wasmtest.PostCure}})
		testkit.Check(p.t, err)
	}
}

func (p post) describe(pool string) client.Pool {
	p.t.Helper()
	described, err := p.via.Pool(p.alive, pool)
	testkit.Check(p.t, err)
	return described
}

// taken gives the labels of what a pool has taken, container by container and in order.
func (p post) taken(pool string) (all []string, err error) {
	described, err := p.via.Pool(p.alive, pool)
	for container := range described.Containers {
		var marks []string
		for after, more := []byte(nil), true; more; {
			page, err := p.via.StateKeys(p.alive, pool, container, "", after)
			if err != nil {
				return nil, err
			}
			for _, entry := range page.Entries {
				if key := (client.Payload{Body: entry.Key, BodyBase64: entry.KeyBase64}).Bytes(); len(key) == 4+wasmtest.LabelSize {
					slices.Reverse(key[:4])
					marks = append(marks, string(key))
				}
			}
			after, more = page.Next, page.Next != nil
		}
		slices.Sort(marks)
		for _, mark := range marks {
			all = append(all, mark[4:])
		}
	}
	return all, err
}

func (p post) letters(pool string) (all []client.DeadLetter, err error) {
	for after, more := "", true; more; {
		page, err := p.via.DeadLetters(p.alive, pool, after)
		if err != nil {
			return nil, err
		}
		all = append(all, page.DeadLetters...)
		after, more = page.Next, page.Next != ""
	}
	return all, nil
}

func labelOf(letter client.DeadLetter) string {
	body := letter.Bytes()
	return string(body[max(len(body)-wasmtest.LabelSize, 0):])
}

// expectTaken waits until a pool has taken just these, in this order.
func (p post) expectTaken(pool string, want ...string) {
	p.t.Helper()
	p.await(pool+" takes its messages", func() error {
		got, err := p.taken(pool)
		if err == nil && !slices.Equal(got, want) {
			err = fmt.Errorf("it has %d of %d: %.300s", len(got), len(want), strings.Join(got, " "))
		}
		return err
	})
}

// expectLetters waits until a pool has that many dead letters.
func (p post) expectLetters(pool string, count int) (letters []client.DeadLetter) {
	p.t.Helper()
	p.await(pool+" has its dead letters", func() (err error) {
		letters, err = p.letters(pool)
		if err == nil && len(letters) != count {
			err = fmt.Errorf("it has %d of %d", len(letters), count)
		}
		return err
	})
	return letters
}
