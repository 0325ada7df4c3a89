package main

import "context"

// handleServiceSignals has nothing to do, as Windows sends no signals other than those that stop a node.
func handleServiceSignals(parent context.Context) (context.Context, func()) {
	return parent, func() {}
}
