package stream

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
	"github.com/meshhost/meshhost/host/internal/dag"
	"github.com/meshhost/meshhost/host/internal/feed"
)

// A message between nodes starts with one of these bytes.
const (
	// kindMessages has a stream's name, whether more remain, what is trimmed, and messages.
	kindMessages = 1
	// kindHave has a stream's name and the sender's vector, and asks for the rest.
	kindHave = 2
	// kindDigests has pairs of a name and a digest. One that differs is answered with kindHave.
	kindDigests = 3

	// askAlways is a digest that matches none.
	askAlways = 1
)

const (
	gossipPause = 200 * time.Millisecond
	// repairDelay lets a parent that is on its way by another link arrive unasked.
	repairDelay = 20 * time.Millisecond
	repairPause = 100 * time.Millisecond
	// A node that has missed messages gets them in packets of this size, or count.
	packetSize, packetCount = 1 << 20, 2000
	trimPause               = time.Second
)

func (s *Service) broadcast(message []byte) {
	for _, peer := range s.Peers() {
		_ = s.Send(peer, message) // gossip makes up for a loss
	}
}

func messagesHeader(name string, more bool, trimmed []dag.Ref) []byte {
	data := codec.AppendUints(codec.AppendBytes([]byte{kindMessages}, name), map[bool]uint64{true: 1}[more], uint64(len(trimmed)))
	for _, r := range trimmed {
		data = r.Append(data)
	}
	return data
}

func (s *Service) push(name string, messages ...*dag.Message) {
	data := messagesHeader(name, false, nil)
	for _, m := range messages {
		data = codec.AppendBytes(data, m.Encode())
	}
	s.broadcast(data)
}

func appendDigest(dst []byte, name string, digest uint64) []byte {
	return codec.AppendUints(codec.AppendBytes(dst, name), digest)
}

func (s *Service) haveMessage(name string) []byte {
	data := codec.AppendBytes([]byte{kindHave}, name)
	if stream := s.Directory().Streams[name]; stream != nil {
		have, _ := stream.snapshot()
		for author, lamport := range have {
			data = codec.AppendUints(codec.AppendBytes(data, author), lamport)
		}
	}
	return data
}

// gossip tells one peer after another what this node has, and trims.
func (s *Service) gossip(ctx context.Context) {
	ticker := time.NewTicker(gossipPause)
	defer ticker.Stop()
	for round := 0; ; round++ {
		select {
		case <-ctx.Done():
			return
		case <-ticker.C:
		}
		data := []byte{kindDigests}
		for name, stream := range s.Directory().Streams {
			stream.mu.Lock()
			data = appendDigest(data, name, stream.digest)
			stream.mu.Unlock()
			if round%int(trimPause/gossipPause) != 0 && stream.Tip().Size <= s.Retention.Size {
				continue
			}
			if err := stream.trim(s.Writer, s.Retention); err != nil && !errors.Is(err, feed.ErrStopped) {
				s.Logger.Warn("can't trim a stream", "stream", name, "error", err)
			}
		}
		if peers := s.Peers(); len(peers) > 0 && len(data) > 1 {
			_ = s.Send(peers[round%len(peers)], data) // there is a next round
		}
	}
}

// repair asks every peer for the parents that orphans wait for.
func (s *Service) repair(ctx context.Context) {
	for pause := time.Duration(0); ; {
		var due <-chan time.Time
		orphaned := s.orphaned
		if pause > 0 {
			due, orphaned = time.After(pause), nil
		}
		select {
		case <-ctx.Done():
			return
		case <-orphaned:
			pause = repairDelay
			continue
		case <-due:
		}
		pause = 0
		_ = s.Writer.Do(func(t *feed.Turn) error { // it fails only as the node stops
			for name, stream := range s.Directory().Streams {
				if stream.graph.Orphans() == 0 {
					continue
				} else if time.Since(stream.waiting) > orphanPatience {
					s.dropOrphans(stream)
				}
				pause = repairPause
				t.Then(func() { s.broadcast(s.haveMessage(name)) })
			}
			return nil
		})
	}
}

// Receive takes what another node's Service sent. Whatever is wrong with it is
// counted and dropped, and holds up nothing else.
func (s *Service) Receive(from uint64, data []byte) {
	d := &codec.Decoder{Rest: data}
	var err error
	switch d.Uint() {
	case kindMessages:
		err = s.receiveMessages(from, d)
	case kindHave:
		err = s.receiveHave(from, d)
	case kindDigests:
		s.receiveDigests(from, d)
	default:
		d.Err = codec.ErrMalformed
	}
	if d.Err != nil {
		s.Metrics.Refuse("stream", string(dag.ErrMalformed))
	} else if err != nil {
		s.Metrics.Refuse("stream", "failed")
		s.Logger.Debug("a stream's message from a peer was dropped", "node", from, "error", err)
	}
}

func (s *Service) receiveDigests(from uint64, d *codec.Decoder) {
	for count := 0; len(d.Rest) > 0 && count < 2*MaxStreams; count++ {
		name, theirs, ours := string(d.Bytes()), d.Uint(), uint64(0)
		if stream := s.Directory().Streams[name]; stream != nil {
			stream.mu.Lock()
			ours = stream.digest
			stream.mu.Unlock()
		}
		if d.Err == nil && ours != theirs && s.Writer.Room() == nil {
			_ = s.Send(from, s.haveMessage(name)) // the next digest asks again
		}
	}
}

func (s *Service) receiveMessages(from uint64, d *codec.Decoder) error {
	name, more := string(d.Bytes()), d.Uint() != 0
	var trimmed []dag.Ref
	for count := d.Uint(); count > 0 && d.Err == nil; count-- {
		trimmed = append(trimmed, dag.DecodeRef(d))
	}
	var messages []*dag.Message
	for len(d.Rest) > 0 {
		if m, err := dag.Decode(d.Bytes()); err != nil {
			s.refuse(err)
		} else if m.Stream != name {
			s.refuse(dag.Refusal("misaddressed"))
		} else {
			messages = append(messages, m)
		}
	}
	if err := s.Writer.Room(); err != nil || d.Err != nil {
		return err
	}
	return s.change(name, 2*MaxStreams, func(t *feed.Turn, stream *Stream) error {
		before := stream.graph.DeliveredCount()
		for _, last := range trimmed {
			if stream.graph.Skip(last) {
				s.Metrics.Count("stream", "gap", 1)
				stream.markTrimmed(t, last)
			}
		}
		for _, m := range messages {
			s.refuse(stream.graph.Add(m))
			s.Metrics.Count("stream", "delivered", stream.deliver(t))
		}
		if more && stream.graph.DeliveredCount() > before {
			t.Then(func() { _ = s.Send(from, s.haveMessage(name)) }) // or gossip takes it up
		}
		return nil
	})
}

func (s *Service) refuse(err error) {
	if refusal, ok := errors.AsType[dag.Refusal](err); ok {
		s.Metrics.Refuse("stream", string(refusal))
	}
}

// receiveHave sends a peer the oldest of what it lacks, in an order that it can deliver.
func (s *Service) receiveHave(from uint64, d *codec.Decoder) error {
	name, theirs := string(d.Bytes()), vector{}
	for len(d.Rest) > 0 && len(theirs) < limits.Authors {
		author := string(d.Bytes())
		theirs[author] = d.Uint()
	}
	stream := s.Directory().Streams[name]
	if stream == nil || d.Err != nil {
		return nil
	}
	stream.mu.Lock()
	stream.peers[from] = theirs
	close(stream.heard)
	stream.heard = make(chan struct{})
	stream.mu.Unlock()

	have, trimmed := stream.snapshot()
	var gone []dag.Ref
	var positions []uint64
	for author, lamport := range have {
		if theirs[author] < trimmed[author].Lamport {
			gone = append(gone, trimmed[author])
		}
		if theirs[author] < lamport {
			chain := stream.chainKey(author)
			found, err := stream.positions(chain+feed.Number(theirs[author]+1), chain, packetCount)
			if err != nil {
				return err
			}
			positions = append(positions, found...)
			slices.Sort(positions)
			positions = positions[:min(len(positions), packetCount)]
		}
	}
	entries, err := stream.load(positions, packetSize)
	if err != nil || len(entries)+len(gone) == 0 {
		return err
	}
	data := messagesHeader(name, len(entries) == packetCount || len(entries) < len(positions), gone)
	for _, e := range entries {
		data = codec.AppendBytes(data, e.Value)
	}
	_ = s.Send(from, data) // it asks again
	return nil
}
