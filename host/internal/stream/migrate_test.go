package stream

import (
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/cespare/xxhash/v2"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// putReleased writes a stream with one message as data format 1 has it. The keys are spelled out, since they are fixed.
func putReleased(batch *store.Batch, m *dag.Message, trimmed bool) {
	prefix, position := "ds"+m.Stream+"\x00", codec.AppendUints(nil, 1)
	batch.Put("dn"+m.Stream, nil)
	author := codec.AppendUints(m.Append(nil), 1)
	if trimmed {
		batch.Put(prefix+"a"+m.Author, m.Append(author))
		batch.Put(prefix+"m", codec.AppendUints(nil, 1, 1, 0))
		return
	}
	batch.Put(prefix+"a"+m.Author, dag.Ref{}.Append(author))
	batch.Put(prefix+"m", codec.AppendUints(nil, 0, 1, uint64(len(m.Encode())+256)))
	batch.Put(prefix+"m"+feed.Number(1), append(codec.AppendUints(nil, uint64(time.Now().UnixNano())), m.Encode()...))
	batch.Put(prefix+"i"+string(m.ID[:]), position)
	batch.Put(prefix+"o"+feed.Number(m.Lamport)+string(m.ID[:]), position)
	batch.Put(prefix+"c"+string(codec.AppendBytes(nil, m.Author))+feed.Number(m.Lamport), position)
}

func TestStreamsOfDataFormat1OpenWhole(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		m, batch := newMeshOf(t, 1), &store.Batch{}
		kept := (&dag.Message{Ref: dag.Ref{Author: "1.0/2", Lamport: 7}, Stream: "s", Body: []byte("kept")}).Seal()
		gone := (&dag.Message{Ref: dag.Ref{Author: "1", Lamport: 9}, Stream: "expired"}).Seal()
		putReleased(batch, kept, false)
		putReleased(batch, gone, true)
		batch.Put("dnunused", nil)
		testkit.Check(t, m.stores[1].Write(batch))
		time.Sleep(30 * time.Minute)
		m.restart(1)
		m.restart(1)

		if got := m.node(1).totals.usage("1.0"); got != (usage{records: 2, listed: 1, own: 1}) || m.countListed(1, "") != 1 {
			t.Errorf("the totals are %+v", got)
		}
		if r, _ := readRecord(m.stores[1], "s"); r.digest != xxhash.Sum64String("1.0/2"+feed.Number(7)) {
			t.Error("the digest is not the one that a node of protocol 1 has")
		}
		if next := m.addTo(1, "expired", "x"); !slices.Equal(next.Parents, []dag.Ref{gone.Ref}) {
			t.Errorf("the next message follows %v", next.Parents)
		}
		time.Sleep(29 * time.Minute)
		m.expect("kept")
		time.Sleep(2 * time.Minute)
		if left := m.all(1, (*Service).Read); len(left) > 0 {
			t.Error("the message has outlasted its retention")
		}
	})
}
