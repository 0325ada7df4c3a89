package swim

import (
	"time"

	"github.com/meshhost/meshhost/host/internal/codec"
)

// Message is Origin's probe of Target, or the answer to it. It goes To one of
// the two, or to a helper between them.
type Message struct {
	To             uint64 // not encoded
	Origin, Target uint64
	Sent           time.Duration // by Origin's clock
	Ack            bool
}

// Encode gives the message's bytes.
func (m Message) Encode() []byte {
	var ack uint64
	if m.Ack {
		ack = 1
	}
	return codec.AppendUints(nil, m.Origin, m.Target, uint64(m.Sent), ack)
}

// Decode reads what Encode wrote.
func Decode(data []byte) (Message, error) {
	d := codec.Decoder{Rest: data}
	m := Message{Origin: d.Uint(), Target: d.Uint(), Sent: time.Duration(d.Uint()), Ack: d.Uint() != 0}
	return m, d.Err
}
