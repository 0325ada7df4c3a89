package sim

import (
	"encoding/binary"
	"fmt"
	"time"

	"github.com/meshhost/meshhost/host/client"
)

// remadePools deletes a pool and makes it again, over and over. Each time it must start empty and keep
// what it acknowledges. These are the pools that get containers in the groups which are added later.
func (l *load) remadePools() (check func()) {
	pool := &remadePool{load: l, via: l.patient(l.intN(maxMachines))}
	l.every(4*time.Second, pool.cycle)
	return func() {
		pool.cycle()
		pool.expectCounts(0, 1)
	}
}

type remadePool struct {
	*load
	via *client.Client
	id  string // of the pool that was last made and filled
}

const remadeContainers = maxDataGroups

func (p *remadePool) cycle() {
	if p.id != "" {
		p.expectCounts(0, 1)
	}
	p.deletePool(p.via, "remade")
	p.repeat("making a pool again", func() error {
		made, err := p.via.PutPool(p.alive, "remade", client.PoolSpec{Module: "tally", Containers: remadeContainers})
		if err == nil && made.ID == p.id {
			p.t.Errorf("not deleted: pool %s is still there", p.id)
		}
		if err == nil {
			p.id = made.ID
		}
		return err
	})
	p.expectCounts(1, 1)
	p.count("pools remade")
}

func (l *load) deletePool(via *client.Client, name string) {
	l.repeat("deleting a pool", func() error {
		err := via.DeletePool(l.alive, name)
		if client.CodeOf(err) == client.NotFound {
			return nil
		}
		return err
	})
}

func (l *load) repeat(what string, ask func() error) {
	deadline := time.Now().Add(stormTime + recoveryTime)
	err := ask()
	for err != nil && l.alive.Err() == nil && time.Now().Before(deadline) {
		time.Sleep(300 * time.Millisecond)
		err = ask()
	}
	l.fail(what, err)
}

// expectCounts adds an amount to each container.
func (p *remadePool) expectCounts(amount int, want uint32) {
	for container := range remadeContainers {
		reply, err := p.via.Call(p.alive, client.Call{Pool: "remade", Method: "m", To: fmt.Sprint("direct_id:", container), Body: make([]byte, amount)})
		if err == nil && binary.LittleEndian.Uint32(reply.Body) == want {
			continue
		}
		// A deletion whose outcome was unknown may have taken effect late.
		if _, gone := p.via.Pool(p.alive, "remade"); client.CodeOf(gone) == client.NotFound {
			return
		}
		p.fail("a call of a remade pool", err)
		if err == nil {
			p.t.Errorf("not linearizable: container %d of pool %s gave %v, after adding %d", container, p.id, reply.Body, amount)
		}
	}
}
