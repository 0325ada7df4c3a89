package sim

import (
	"bytes"
	"context"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/backup"
	"github.com/meshhost/meshhost/host/internal/platform"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

type takenBackup struct {
	data         []byte
	began, ended time.Time
}

func (s *storm) takeBackup(via *machine) {
	s.try(func(ctx context.Context) error {
		began := time.Now()
		stream, err := via.direct.Backup(ctx)
		if err != nil {
			return err
		}
		defer stream.Close()
		data, err := io.ReadAll(stream)
		if err == nil {
			_, err = host.VerifyBackup(bytes.NewReader(data))
		}
		if err == nil {
			s.backup.Store(&takenBackup{data: data, began: began, ended: time.Now()})
		}
		return err
	})
}

// restoreBackup starts a new cluster from the latest backup, and reads its counters. Each count
// must be one that a read in the old cluster could have given while the backup was taken.
func (s *storm) restoreBackup(origin time.Time) (reads []porcupine.Operation) {
	taken := s.backup.Load()
	if taken == nil {
		return nil
	}
	node, via := s.restore(taken.data)
	defer func() { testkit.Check(s.t, node.Close()) }()
	for container := range containers {
		count, err := s.addTo(via, container, 0)
		if err != nil {
			s.t.Fatalf("no progress: a restored container answers %v", err)
		}
		reads = append(reads, porcupine.Operation{
			Input: testkit.Addition{Container: container}, Output: int(count),
			Call: int64(taken.began.Sub(origin)), Return: int64(taken.ended.Sub(origin)),
		})
	}
	s.count("restores")
	return reads
}

// handlerTransport serves requests from a node that has no listener.
type handlerTransport struct{ http.Handler }

func (h handlerTransport) RoundTrip(r *http.Request) (*http.Response, error) {
	reply := httptest.NewRecorder()
	if r.Body == nil {
		r.Body = http.NoBody
	}
	h.ServeHTTP(reply, r)
	return reply.Result(), nil
}

// restore starts a cluster of one from a backup. The caller closes it.
func (w *world) restore(data []byte) (*host.Node, *client.Client) {
	db := store.NewMemory()
	manifest, err := backup.Restore(bytes.NewReader(data), db)
	testkit.Check(w.t, err)
	node, err := host.New(host.Config{Token: "token", DataGroups: manifest.DataGroups, Replicas: manifest.Replicas})
	testkit.Check(w.t, err)
	testkit.Check(w.t, node.Start(platform.With(w.alive, platform.Platform{Store: db, Clock: time.Now})))
	via, err := client.New(client.Options{URL: "restored:7700", Token: "token", HTTPClient: &http.Client{Transport: handlerTransport{node.Handler()}}})
	testkit.Check(w.t, err)
	return node, via
}
