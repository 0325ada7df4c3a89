package host

import "github.com/meshhost/meshhost/host/internal/datadir"

// Info is what a data folder tells of its node: Running, PID, URL and Token.
type Info = datadir.Info

// Inspect finds the node that runs on a data folder, if one does. It changes nothing.
func Inspect(dataFolder string) (Info, error) { return datadir.Inspect(dataFolder) }
