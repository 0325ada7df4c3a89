package api

import (
	"bytes"
	endian "encoding/binary"
	"io"
	"net/http"
	"sync"

	"github.com/meshhost/meshhost/host/internal/route"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// rpcPrefixSize is what precedes a gRPC message: a byte that says whether it is compressed, and its length in four.
const rpcPrefixSize = 5

// rpcBuffers is what one gRPC request holds of the node's budgets. The pool of a call is known only once
// its message has arrived, so the message counts as its token's until then.
type rpcBuffers struct {
	server *Server

	mu     sync.Mutex // the method runs on a goroutine of its own
	user   bodyUser
	size   int64
	answer route.Answer
	ended  bool
}

func (s *Server) maxRPCMessage() int64 { return s.MaxBody + smallBody }

// maxDeflateRatio is the most bytes that one byte of gzip can stand for.
const maxDeflateRatio = 1032

// admitMessage reserves room for the one message of a request, and gives a body that ends after it.
func (b *rpcBuffers) admitMessage(w http.ResponseWriter, r *http.Request) (io.ReadCloser, error) {
	b.server.limitBodyTime(w)
	prefix := make([]byte, rpcPrefixSize)
	if _, err := io.ReadFull(r.Body, prefix); err != nil {
		return nil, wire.Errorf(wire.Invalid, "the message did not arrive: %v", err)
	}
	limit := b.server.maxRPCMessage()
	sent := min(int64(endian.BigEndian.Uint32(prefix[1:])), limit) // the library refuses a longer one by its prefix
	size := sent
	if compressed := prefix[0] != 0; compressed {
		size = limit
		if r.Header.Get("Grpc-Encoding") == "gzip" {
			size = min(limit, sent*maxDeflateRatio)
		}
	}
	if size > smallBody {
		who, _ := b.server.identify(r) // a call to a public pool needs no token
		if err := b.reserve(callerUser(who), size); err != nil {
			return nil, err
		}
	}
	return replaceBody(r, io.MultiReader(bytes.NewReader(prefix), io.LimitReader(r.Body, sent))), nil
}

// emptyMessage stands in for the body of a refused request, which the library would read before it reports the refusal.
func emptyMessage(r *http.Request) io.ReadCloser {
	return replaceBody(r, bytes.NewReader(make([]byte, rpcPrefixSize)))
}

func replaceBody(r *http.Request, content io.Reader) io.ReadCloser {
	return struct {
		io.Reader
		io.Closer
	}{content, r.Body}
}

// reserve counts the message as a user's, and no longer as any other's.
func (b *rpcBuffers) reserve(user bodyUser, size int64) error {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.releaseMessage()
	if size <= smallBody || b.ended {
		return nil
	}
	if err := b.server.reserveBody(user, size); err != nil {
		return err
	}
	b.user, b.size = user, size
	return nil
}

func (b *rpcBuffers) releaseMessage() {
	if b.size > 0 {
		b.server.bodies.Release(string(b.user), b.size)
		b.size = 0
	}
}

// keep has an answer released only once it has been sent.
func (b *rpcBuffers) keep(answer route.Answer) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.ended {
		answer.Release()
	} else {
		b.answer = answer
	}
}

func (b *rpcBuffers) release() {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.ended = true
	b.releaseMessage()
	b.answer.Release()
}
