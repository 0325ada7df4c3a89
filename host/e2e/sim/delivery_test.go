package sim

import (
	"errors"
	"fmt"
	"strconv"
	"time"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
	"github.com/meshhost/meshhost/host/internal/wasmtest"
)

// deliveries sends, publishes, appends and sets timers for receivers that fail or are slow, while pools at both ends
// are deleted. Each message that is committed must end up either taken once or parked once.
//
//   - "sender" sends to "sink" and to "fleeting", and publishes to a topic and a stream.
//   - "sink" sets timers for itself, and parks what fails three times.
//   - "tap" subscribes as "sink" does, but takes everything. So it must miss nothing, whatever "sink" does.
//   - "fleeting" takes nothing, and sends to "sink" just before it is deleted.
type deliveries struct {
	*load
	post   post
	number int
	// owed has the labels that each pool must end up with. It is false for one that may not have been committed.
	owed map[string]map[string]bool
}

func (l *load) deliveries() (check func()) {
	d := &deliveries{load: l, post: l.newPost(l.patient(2)), owed: map[string]map[string]bool{"sender": {}, "sink": {}, "tap": {}}}
	subscribe := client.Channels{"news", "stream:log"}
	d.post.pool("sender", client.PoolSpec{Containers: containers})
	d.post.pool("sink", client.PoolSpec{Containers: containers, Subscribe: subscribe, Retry: client.Retry{Attempts: 3}})
	d.post.pool("tap", client.PoolSpec{Subscribe: subscribe})
	d.post.cure("tap")
	l.every(400*time.Millisecond, d.postOne)
	l.every(5*time.Second, d.cycleFleeting)
	return func() {
		l.await("every message is taken or parked", d.allAccountedFor)
		letters, err := d.post.letters("sink")
		testkit.Check(l.t, err)
		l.add("dead letters", len(letters))
		d.post.cure("sink")
		l.await("the dead letters are delivered", func() error {
			result, err := d.post.via.RetryAllDeadLetters(l.alive, "sink")
			if err == nil && result.Failed > 0 {
				err = fmt.Errorf("%+v", result.Failures)
			}
			return errors.Join(err, d.allAccountedFor(), d.nothingIsLeftIn("sink"), d.nothingIsLeftIn("tap"))
		})
		l.add("messages for failing receivers", d.number)
	}
}

func (d *deliveries) nextLabel(kinds ...byte) string {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.number++
	return label(d.number, kinds[d.intN(len(kinds))])
}

func (d *deliveries) anyLabel() string {
	return d.nextLabel(wasmtest.TakesAtOnce, wasmtest.TakesSlowly, wasmtest.FailsAtTimes, wasmtest.FailsAlways, wasmtest.FailsForGood)
}

// call notes what a call leaves owing. Any failure may follow an attempt that ran, in a pool that is gone since.
func (d *deliveries) call(pool string, body []byte, label string, receivers ...string) error {
	err := d.post.try(pool, strconv.Itoa(d.intN(100)), body)
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, receiver := range receivers {
		d.owed[receiver][label] = err == nil
	}
	return err
}

func (d *deliveries) postOne() {
	var err error
	switch label := d.anyLabel(); d.intN(4) {
	case 0:
		err = d.call("sender", sending("sink", label, label), label, "sink")
	case 1:
		err = d.call("sender", publishing("topic", "news", label), label, "sink", "tap")
	case 2:
		err = d.call("sender", publishing("stream", "log", label), label, "sink", "tap")
	default:
		err = d.call("sink", setting(time.Now().Add(d.between(0, 2*time.Second)), label), label, "sink")
	}
	d.fail("a call that posts", err)
}

// cycleFleeting goes on whatever its calls give, since a deletion whose outcome was unknown may take effect late.
func (d *deliveries) cycleFleeting() {
	d.repeat("making a pool", func() error {
		_, err := d.post.via.PutPool(d.alive, "fleeting", postmanSpec(client.PoolSpec{Containers: 2}))
		return err
	})
	for range 3 {
		// What was never taken by a deleted pool is parked by its sender.
		label := d.nextLabel(wasmtest.FailsAlways)
		_ = d.call("sender", sending("fleeting", label, label), label, "sender")
		label = d.anyLabel()
		_ = d.call("fleeting", sending("sink", "", label), label, "sink")
	}
	d.deletePool(d.post.via, "fleeting")
	d.count("pools deleted with messages on their way")
}

func (d *deliveries) allAccountedFor() error {
	d.deletePool(d.post.via, "fleeting") // whose making may have taken effect late
	for pool, owed := range d.owed {
		// The letters come first: one that is retried meanwhile is then seen twice, and never missed.
		letters, err := d.post.letters(pool)
		if err != nil {
			return err
		}
		taken, err := d.post.taken(pool)
		if err != nil {
			return err
		}
		seen := map[string]int{}
		for _, label := range taken {
			seen[label]++
			if _, posted := owed[label]; !posted || seen[label] > 1 {
				d.t.Fatalf("not exactly once: %s has taken %s %d times", pool, label, seen[label])
			}
		}
		for _, letter := range letters {
			seen[labelOf(letter)]++
		}
		for label, committed := range owed {
			if seen[label] > 1 || seen[label] == 0 && committed {
				return fmt.Errorf("not exactly once: %s has %s %d times, taken or parked", pool, label, seen[label])
			}
		}
	}
	return nil
}

// nothingIsLeftIn also holds the count of stored bytes to what the pool has, which is its marks, counters and cures.
func (d *deliveries) nothingIsLeftIn(name string) error {
	pool, err := d.post.via.Pool(d.alive, name)
	if err != nil {
		return err
	}
	var stored int64
	for container := range pool.Containers {
		page, err := d.post.via.StateKeys(d.alive, name, container, "", nil)
		if err != nil {
			return err
		}
		for _, entry := range page.Entries {
			stored += int64(len(client.Payload{Body: entry.Key, BodyBase64: entry.KeyBase64}.Bytes()) + entry.Size)
		}
	}
	if pool.Backlog.Messages > 0 || pool.DeadLetters > 0 || pool.Partial || pool.StoredBytes != stored {
		return fmt.Errorf("pool %s stores %d bytes, and tells of %+v", name, stored, pool.PoolUsage)
	}
	return nil
}
