package peer

import (
	"bufio"
	"crypto/tls"
	"encoding/binary"
	"encoding/json"
	"fmt"
	"io"
	"time"

	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// MaxFrameSize fits the largest Raft entry and the largest call.
	MaxFrameSize = 32 << 20
	// maxHelloSize is all that is read from a peer that is not yet admitted.
	maxHelloSize = 4 << 10
	// streamTimeout bounds one Read or Write on a stream.
	streamTimeout = time.Minute
)

// Conn is an admitted connection. It carries frames: a length in 4 big-endian
// bytes, then that many bytes.
type Conn struct {
	// Peer is who is at the other end.
	Peer Identity

	tls    *tls.Conn
	reader *bufio.Reader
}

func newConn(c *tls.Conn) *Conn { return &Conn{tls: c, reader: bufio.NewReader(c)} }

// Close ends the connection at once, without waiting for the peer to read.
func (c *Conn) Close() { _ = c.tls.NetConn().Close() }

// Read gives the next frame.
func (c *Conn) Read() ([]byte, error) {
	if err := c.tls.SetReadDeadline(time.Now().Add(streamTimeout)); err != nil {
		return nil, err
	}
	return readFrame(c.reader, MaxFrameSize)
}

// Write sends a frame.
func (c *Conn) Write(frame []byte) error {
	if err := c.tls.SetWriteDeadline(time.Now().Add(streamTimeout)); err != nil {
		return err
	}
	_, err := c.tls.Write(appendFrame(nil, frame))
	return err
}

func (c *Conn) writeJSON(value any) error {
	data, err := json.Marshal(value)
	if err == nil {
		_, err = c.tls.Write(appendFrame(nil, data))
	}
	return err
}

func (c *Conn) readJSON(limit int, value any) error {
	data, err := readFrame(c.reader, limit)
	if err != nil {
		return err
	}
	if err := json.Unmarshal(data, value); err != nil {
		return fmt.Errorf("a malformed frame: %w", err)
	}
	return nil
}

func appendFrame(dst, frame []byte) []byte {
	return append(binary.BigEndian.AppendUint32(dst, uint32(len(frame))), frame...)
}

func readFrame(r *bufio.Reader, limit int) ([]byte, error) {
	header, err := r.Peek(4)
	if err != nil {
		return nil, err
	}
	size := binary.BigEndian.Uint32(header)
	if int64(size) > int64(limit) {
		return nil, wire.Errorf(wire.TooLarge, "a frame of %d bytes is over the limit of %s", size, wire.Size(limit))
	}
	_, _ = r.Discard(4) // they are buffered
	frame := make([]byte, size)
	_, err = io.ReadFull(r, frame)
	return frame, err
}
