package sandbox

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/meshhost/meshhost/abi"
	"github.com/meshhost/meshhost/host/internal/tracecontext"
)

// Grants is what an instance may reach beyond its state. The zero value grants nothing.
type Grants struct {
	// Args and Environment are WASI's; the second as KEY=VALUE.
	Args, Environment []string
	Folders           []Folder
	Scratch           Scratch
	// Secrets are read like the config, but are not listed with it.
	Secrets map[string]string
	// HideSecrets takes the secrets out of a guest's text. It is nil if there are none.
	HideSecrets func(string) string
	// Fetch makes an HTTP request, in the trace that its context has. Its error wraps the abi.Code for the guest.
	Fetch func(context.Context, abi.HTTPRequest) (abi.HTTPResponse, error)
}

// Scratch is a folder in memory that each instance has for itself, empty at first.
type Scratch struct {
	// Name is its path as the guest sees it.
	Name string
	// Size is the bytes that it may hold. With 0 there is no folder.
	Size int64
}

// Folder is one that a guest may read.
type Folder struct {
	// Name is its path as the guest sees it.
	Name string
	// Open is called for each use, so that an idle instance holds no descriptor.
	Open func() (*os.Root, error)
	// Reserve is called before a file in it is opened for the guest, and Release once that is closed.
	Reserve func() error
	Release func()
}

func (in *Instance) config(key []byte) (string, bool) {
	if value, found := in.env.Config()[string(key)]; found {
		return value, true
	}
	value, found := in.grants.Secrets[string(key)]
	return value, found
}

// hide takes the secrets out of a guest's text. That must come before any cut, since part of a secret is not found.
func (in *Instance) hide(text []byte) []byte {
	if in.grants.HideSecrets == nil {
		return text
	}
	return []byte(in.grants.HideSecrets(string(text)))
}

// searchedSize is how much of a line to keep until it has been through hide.
func (in *Instance) searchedSize() int {
	if in.grants.HideSecrets == nil {
		return lineBuffer
	}
	return abi.MaxLogSize
}

// hideInLine is hide for a line of any length, of which only the start will be shown.
func (in *Instance) hideInLine(line []byte) []byte {
	line = in.hide(line[:min(len(line), in.searchedSize())])
	return line[:min(len(line), lineBuffer)]
}

// fetch makes a request within what is left of the callback's time.
func (in *Instance) fetch(request abi.HTTPRequest) (response abi.HTTPResponse, err error) {
	if in.grants.Fetch == nil {
		return abi.HTTPResponse{}, fmt.Errorf("HTTP is %w: the pool has no allow.http", abi.CodeDenied)
	}
	// The transport may still be reading the body after it has returned.
	request.Body = slices.Clone(request.Body)
	ctx, cancel := context.WithTimeout(tracecontext.Continue(in.lifetime, in.trace), in.limit-(now()-in.began))
	defer cancel()
	in.rest(func() { response, err = in.grants.Fetch(ctx, request) })
	return response, err
}

func (in *Instance) httpRequest(a arguments) int64 {
	data, buf := in.bytes(a, 0), in.buffer(a, 2)
	var request abi.HTTPRequest
	switch code := in.envCode(); {
	case code != 0:
		return code
	case in.grants.Fetch == nil: // whatever it asks
	case len(data) > abi.MaxHTTPSize:
		return int64(abi.CodeTooLarge)
	case abi.Unmarshal(data, &request) != nil:
		return int64(abi.CodeInvalid)
	}
	response, err := in.fetch(request)
	if code, failed := errors.AsType[abi.Code](err); failed {
		in.logLine(abi.LevelWarn, []byte(err.Error())) // the code alone does not tell its author why
		return int64(code)
	}
	return in.yield(buf, abi.Marshal(&response))
}
