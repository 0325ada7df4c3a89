package sim

import (
	"bytes"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/meshhost/meshhost/host"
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
	db := store.NewMemory()
	manifest, err := backup.Restore(bytes.NewReader(taken.data), db)
	testkit.Check(s.t, err)
	node, err := host.New(host.Config{Token: "token", DataGroups: manifest.DataGroups, Replicas: manifest.Replicas})
	testkit.Check(s.t, err)
	defer func() { testkit.Check(s.t, node.Close()) }()
	testkit.Check(s.t, node.Start(platform.With(s.alive, platform.Platform{Store: db, Clock: time.Now})))
	for container := range containers {
		request := httptest.NewRequest(http.MethodPost, fmt.Sprint("/v1/pools/tally/call/m?to=direct_id:", container), nil)
		request.Header.Set("Authorization", "Bearer token")
		reply := httptest.NewRecorder()
		node.Handler().ServeHTTP(reply, request)
		if reply.Code != http.StatusOK {
			s.t.Fatalf("no progress: a restored container answers %s", reply.Body)
		}
		reads = append(reads, porcupine.Operation{
			Input: testkit.Addition{Container: container}, Output: int(binary.LittleEndian.Uint32(reply.Body.Bytes())),
			Call: int64(taken.began.Sub(origin)), Return: int64(taken.ended.Sub(origin)),
		})
	}
	s.count("restores")
	return reads
}
