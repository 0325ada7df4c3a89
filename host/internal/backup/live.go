package backup

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/replica"
	"github.com/meshhost/meshhost/host/internal/store"
	"github.com/meshhost/meshhost/host/internal/wire"
)

// A backup is of one moment in all groups: otherwise a message between two containers
// could be in neither. So every node holds its proposals, a holder of each group fixes a
// view of it, and all let go. The views are then read at leisure.
const (
	holdRequest    = peer.Request[order, none]("backup hold")
	fixRequest     = peer.Request[order, none]("backup fix")
	releaseRequest = peer.Request[order, none]("backup release")
	readRequest    = peer.Request[order, page]("backup read")
	endRequest     = peer.Request[order, none]("backup end")

	// holdLimit is the longest that a backup can keep writes waiting.
	holdLimit = 3 * time.Second
	// idleLimit is how long a node keeps views for a backup that it does not hear from.
	idleLimit = 10 * time.Minute
	// maxBackups bounds those under way, since each keeps old data from being collected.
	maxBackups = 4
)

type none struct{}

type order struct {
	Backup string
	Group  uint32
	From   []byte
}

// part is one node's in a backup.
type part struct {
	release func() bool
	views   map[uint32]store.View
	idle    *time.Timer
}

// Service takes backups, and plays this node's part in those that others take.
type Service struct {
	mesh    *peer.Mesh
	groups  *replica.Set
	control control.Group

	// lock guards parts. It is a channel because it is held while waiting for Raft, which a simulated clock can't do at a mutex.
	lock  chan struct{}
	parts map[string]*part
}

// New makes a Service.
func New(mesh *peer.Mesh, groups *replica.Set, group control.Group) *Service {
	s := &Service{mesh: mesh, groups: groups, control: group, lock: make(chan struct{}, 1), parts: map[string]*part{}}
	holdRequest.Handle(mesh, s.hold)
	fixRequest.Handle(mesh, within(s, s.fix))
	readRequest.Handle(mesh, within(s, func(_ context.Context, p *part, o order) (page, error) {
		if p.views[o.Group] == nil {
			return page{}, errEnded
		}
		return readPage(p.views[o.Group], o.From)
	}))
	releaseRequest.Handle(mesh, within(s, func(_ context.Context, p *part, _ order) (none, error) {
		if !p.release() {
			return none{}, wire.Errorf(wire.Unavailable, "the nodes took over %s to agree on a moment; try again", holdLimit)
		}
		return none{}, nil
	}))
	endRequest.Handle(mesh, func(_ context.Context, _ peer.Identity, o order) (none, error) { s.end(o.Backup); return none{}, nil })
	return s
}

var errEnded = wire.Errorf(wire.Unavailable, "a node has given up its part in the backup")

func within[Out any](s *Service, step func(context.Context, *part, order) (Out, error)) func(context.Context, peer.Identity, order) (Out, error) {
	return func(ctx context.Context, _ peer.Identity, o order) (out Out, err error) {
		s.lock <- struct{}{}
		defer func() { <-s.lock }()
		p := s.parts[o.Backup]
		if p == nil {
			return out, errEnded
		}
		p.idle.Reset(idleLimit)
		return step(ctx, p, o)
	}
}

func (s *Service) hold(ctx context.Context, _ peer.Identity, o order) (none, error) {
	s.lock <- struct{}{}
	defer func() { <-s.lock }()
	if len(s.parts) >= maxBackups {
		return none{}, wire.Errorf(wire.Overloaded, "%d backups are under way, which is the limit", maxBackups)
	}
	release, err := s.groups.Hold(ctx, holdLimit)
	if err == nil {
		s.parts[o.Backup] = &part{release, map[uint32]store.View{}, time.AfterFunc(idleLimit, func() { s.end(o.Backup) })}
	}
	return none{}, err
}

func (s *Service) fix(ctx context.Context, p *part, o order) (none, error) {
	g := s.groups.Group(o.Group)
	if err := g.Barrier(ctx); err != nil {
		return none{}, err
	}
	view, err := g.View()
	if err == nil {
		p.views[o.Group] = view
	}
	return none{}, err
}

func (s *Service) end(backup string) {
	s.lock <- struct{}{}
	defer func() { <-s.lock }()
	if p := s.parts[backup]; p != nil {
		p.release()
		p.idle.Stop()
		for _, view := range p.views {
			view.Close()
		}
		delete(s.parts, backup)
	}
}

// Close gives up this node's part in all backups.
func (s *Service) Close() error {
	s.lock <- struct{}{}
	backups := slices.Collect(maps.Keys(s.parts))
	<-s.lock
	for _, backup := range backups {
		s.end(backup)
	}
	return nil
}

func (s *Service) askAll(ctx context.Context, nodes []*control.Member, request peer.Request[order, none], backup string) error {
	var asking errgroup.Group
	for _, m := range nodes {
		asking.Go(func() error {
			_, err := request.Ask(ctx, s.mesh, m.ID, order{Backup: backup})
			return err
		})
	}
	return asking.Wait()
}

// Write streams a backup. It writes nothing until its moment is fixed.
func (s *Service) Write(ctx context.Context, to io.Writer) error {
	if err := s.control.Barrier(ctx); err != nil {
		return err
	}
	backup, nodes := rand.Text(), s.control.Catalog().Running()
	defer func() {
		ending, cancel := context.WithTimeout(context.WithoutCancel(ctx), holdLimit)
		defer cancel()
		_ = s.askAll(ending, nodes, endRequest, backup) // a node that misses it ends its part by itself
	}()
	layout, holders, err := s.fixMoment(ctx, backup, nodes)
	if err != nil {
		return wire.Errorf(wire.Unavailable, "no backup was taken: %v", err)
	}
	w, err := newWriter(to, layout)
	for group := 0; group < len(holders) && err == nil; group++ {
		if holders[group] != 0 {
			err = w.group(group, func(from []byte) (page, error) {
				return readRequest.Ask(ctx, s.mesh, holders[group], order{backup, uint32(group), from})
			})
		}
	}
	if err != nil {
		return err
	}
	return w.close()
}

// fixMoment gives the node that has a view of each group, or 0 for one that has never had a container.
func (s *Service) fixMoment(ctx context.Context, backup string, nodes []*control.Member) (layout control.Layout, holders []uint64, err error) {
	ctx, cancel := context.WithTimeout(ctx, holdLimit)
	defer cancel()
	if err := s.askAll(ctx, nodes, holdRequest, backup); err != nil {
		return layout, nil, err
	}
	if err := s.control.Barrier(ctx); err != nil {
		return layout, nil, err
	}
	catalog := s.control.Catalog()
	if !slices.EqualFunc(nodes, catalog.Running(), func(a, b *control.Member) bool { return a.ID == b.ID }) {
		return layout, nil, errors.New("a node came or went just then; try again")
	}
	var fixing errgroup.Group
	for group, h := range catalog.Layout.Groups {
		if h.State() != control.InUse {
			holders = append(holders, 0)
			continue
		}
		holder := catalog.HolderOf(uint32(group), s.mesh.Self().Node)
		holders = append(holders, holder)
		fixing.Go(func() error {
			if holder == 0 {
				return fmt.Errorf("no live node holds group %d", group)
			}
			_, err := fixRequest.Ask(ctx, s.mesh, holder, order{Backup: backup, Group: uint32(group)})
			return err
		})
	}
	if err := fixing.Wait(); err != nil {
		return layout, nil, err // ending the backup releases the nodes
	}
	return catalog.Layout, holders, s.askAll(ctx, nodes, releaseRequest, backup)
}
