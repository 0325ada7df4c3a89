package limits

import (
	"fmt"
	"sync/atomic"
)

// addressReserve is the address space that plugins leave to the node. Go's heap and the store's maps grow into it,
// and the process dies if the heap can't.
const addressReserve = 512 << 20

// claimed is the bytes that were granted and may not be mapped yet.
var claimed atomic.Int64

// AddressSpaceError is a claim that does not fit.
type AddressSpaceError struct {
	// Missing is the bytes that would have to be unmapped first.
	Missing     int64
	used, limit int64
}

func (e *AddressSpaceError) Error() string {
	return fmt.Sprintf("the node uses %d MiB of its limit of %d MiB of address space, and keeps %d MiB for itself",
		e.used>>20, e.limit>>20, addressReserve>>20)
}

// ClaimAddressSpace fails unless size more bytes can be mapped within the process's limit, with a reserve left over.
// The caller calls mapped once it has mapped them, or has failed to.
func ClaimAddressSpace(size int64) (mapped func(), err error) {
	limit, used, limited := addressSpace()
	if !limited {
		return func() {}, nil
	}
	if missing := used + claimed.Add(size) + addressReserve - limit; missing > 0 {
		claimed.Add(-size)
		return nil, &AddressSpaceError{Missing: missing, used: used, limit: limit}
	}
	return func() { claimed.Add(-size) }, nil
}
