package replica

import (
	"log/slog"

	"go.etcd.io/raft/v3"
)

// newRaftLogger sends Raft's running commentary to logger at debug level. What
// is fatal to Raft reaches the operator as a panic.
func newRaftLogger(logger *slog.Logger) raft.Logger {
	return &raft.DefaultLogger{Logger: slog.NewLogLogger(logger.Handler(), slog.LevelDebug)}
}
