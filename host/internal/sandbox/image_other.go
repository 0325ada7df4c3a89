//go:build !linux

package sandbox

import (
	"errors"

	"github.com/meshhost/meshhost/host/internal/sandbox/meter"
)

// image needs Linux's files in memory. Elsewhere the engine copies a module's data.
type image struct{}

func newImage([]meter.Segment) *image { return nil }
func (*image) mapInto([]byte) error   { return errors.ErrUnsupported }
func (*image) close()                 {}
