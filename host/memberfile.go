package host

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"strconv"
	"strings"

	"google.golang.org/protobuf/proto"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/datadir"
	"github.com/meshhost/meshhost/host/internal/pb"
)

const (
	// memberFile holds a pb.Membership. A node that has always been alone has none.
	memberFile = "member"
	// peersFile is its predecessor in format 1: the node's id, and then its peers' addresses, a line each.
	peersFile = "peers"
)

// readMemberFile gives an empty record for a folder that has none, or for no folder.
func (n *Node) readMemberFile(dir *datadir.Dir) (*pb.Membership, error) {
	record := &pb.Membership{}
	if dir == nil {
		return record, nil
	}
	data, err := os.ReadFile(dir.Path(memberFile))
	if errors.Is(err, fs.ErrNotExist) {
		data, err = os.ReadFile(dir.Path(peersFile))
		if errors.Is(err, fs.ErrNotExist) {
			return record, nil
		}
		return parsePeersFile(data), err
	}
	if err != nil {
		return nil, err
	}
	if err := proto.Unmarshal(data, record); err != nil {
		// A node whose store is whole does not need the file, and one whose store is damaged refuses to start without it.
		n.config.Logger.Warn("the member file is damaged, and will be written again", "file", dir.Path(memberFile), "error", err)
		return &pb.Membership{}, nil
	}
	return record, nil
}

func parsePeersFile(data []byte) *pb.Membership {
	fields := strings.Fields(string(data))
	if len(fields) == 0 {
		return &pb.Membership{}
	}
	node, err := strconv.ParseUint(fields[0], 10, 8)
	if err != nil {
		node = 0 // the node can still be rebuilt, but an operator has to remove its old id
	}
	return &pb.Membership{Node: node, Peers: fields[1:]}
}

func writeMemberFile(dir *datadir.Dir, record *pb.Membership) error {
	data, err := proto.Marshal(record)
	if err != nil {
		return err
	}
	if err := datadir.ReplaceFile(dir.Path(memberFile), data); err != nil {
		return err
	}
	return os.RemoveAll(dir.Path(peersFile))
}

// keepMemberFile keeps the file up to date until ctx ends, and removes the
// stores that were set aside once the node has been rebuilt.
func (n *Node) keepMemberFile(ctx context.Context, dir *datadir.Dir, m membership) {
	written := m.record
	for ctx.Err() == nil {
		catalog := m.control.Catalog()
		if len(catalog.Members) > 1 && catalog.Member(m.Node) != nil {
			record := describeMember(m.identity, catalog, written)
			if err := n.updateMemberFile(dir, catalog, written, record); err != nil {
				n.config.Logger.Warn("the member file is out of date until the cluster next changes", "error", err)
			} else {
				written = record
			}
		}
		select {
		case <-catalog.Replaced():
		case <-ctx.Done():
		}
	}
}

func describeMember(self identity, catalog *control.Catalog, last *pb.Membership) *pb.Membership {
	record := &pb.Membership{Cluster: self.Cluster, Node: self.Node, FormerNodes: last.GetFormerNodes(), SetAside: last.GetSetAside()}
	for _, member := range catalog.Present() {
		if member.ID != self.Node && member.Address != "" {
			record.Peers = append(record.Peers, member.Address)
		}
	}
	return record
}

func (n *Node) updateMemberFile(dir *datadir.Dir, catalog *control.Catalog, written, record *pb.Membership) error {
	if isRebuilt(record, catalog) {
		if err := n.removeSetAside(dir, record.GetSetAside()); err != nil {
			return fmt.Errorf("remove a store that was set aside: %w", err)
		}
		record.FormerNodes, record.SetAside = nil, nil
	}
	if proto.Equal(record, written) {
		return nil
	}
	return writeMemberFile(dir, record)
}
