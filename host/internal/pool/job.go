package pool

import (
	"github.com/meshhost/meshhost/abi"
)

// Lacks reports whether the pool's module is known not to export a callback.
func (p *Pool) Lacks(callback abi.Callback) bool {
	rel := p.useRelease(&p.current)
	if rel == nil {
		return false
	}
	defer rel.drop()
	return rel.module != nil && !rel.module.Exports(callback)
}
