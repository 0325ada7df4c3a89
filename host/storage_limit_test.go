package host_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/meshhost/meshhost/host"
	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// stateBytes adds up a pool's keys and values.
func (n node) stateBytes(pool string) (total int64) {
	for container := range n.describe(pool).Containers {
		page, err := n.StateKeys(n.t.Context(), pool, container, "", nil)
		testkit.Check(n.t, err)
		for _, entry := range page.Entries {
			total += int64(len(*entry.Key) + entry.Size)
		}
	}
	return total
}

func TestAPoolStopsAtItsStorageLimitAndOthersGoOn(t *testing.T) {
	skipIfShort(t)
	config := host.Config{Data: t.TempDir()}
	n := start(t, config)
	n.upload("probe", testkit.Probe(t))
	const limit = 100_000
	n.pool("small", client.PoolSpec{Module: "probe", Containers: 4, Limits: client.Limits{Storage: limit}})
	n.pool("other", client.PoolSpec{Module: "probe", Containers: 1})
	value := strings.Repeat("x", 9000)
	put := func(pool string, i int, value string) error {
		_, err := n.try(pool, "put", strconv.Itoa(i), fmt.Sprintf("k%02d=%s", i, value))
		return err
	}
	for i := range 11 {
		testkit.Check(t, put("small", i, value))
	}
	refused(t, put("small", 11, value), client.DiskFull, "limits.storage of 100000B")
	_, err := n.try("small", "timer", "0", "later 3600000 "+value)
	refused(t, err, client.DiskFull, "limits.storage")
	testkit.Check(t, put("other", 11, value))

	// A lower limit leaves it past that. All that adds nothing goes on.
	n.pool("small", client.PoolSpec{Module: "probe", Limits: client.Limits{Storage: limit - 20_000}})
	n.expect(value, "small", "read", "0", "k00")
	testkit.Check(t, put("small", 0, strings.ToUpper(value)))
	refused(t, put("small", 0, value+"x"), client.DiskFull, "limits.storage")
	for i := range 4 {
		n.expect("", "small", "put", strconv.Itoa(i), fmt.Sprintf("k%02d", i))
	}
	testkit.Check(t, put("small", 11, value))

	// A refusal in the middle of a batch is that call's alone.
	results, err := n.Batch(t.Context(), client.Batch{Pool: "small", Calls: []client.BatchCall{
		{Method: "put", Body: []byte("a=1")}, {Method: "put", Body: []byte("b=" + value + value)}, {Method: "put", Body: []byte("c=1")},
	}})
	if err != nil || results[0].Err != nil || client.CodeOf(results[1].Err) != client.DiskFull || results[2].Err != nil {
		t.Errorf("the batch gave %+v, %v", results, err)
	}

	testkit.Check(t, n.host.Close())
	n = start(t, config)
	refused(t, put("small", 12, value+value), client.DiskFull, "limits.storage")
	if told, has := n.describe("small").StoredBytes, n.stateBytes("small"); told != has {
		t.Errorf("it tells of %d bytes, and has %d", told, has)
	}
}

func TestStoredBytesFollowEveryChange(t *testing.T) {
	skipIfShort(t)
	g, random := guest{node: start(t, host.Config{}), name: "p"}, testkit.Random(t)
	g.upload("probe", testkit.Probe(t))
	g.with(client.PoolSpec{Containers: 2})
	for range 300 {
		var changes []string
		for range 1 + random.IntN(4) {
			key := strconv.Itoa(random.IntN(12))
			changes = append(changes, []string{key, key + "=" + strings.Repeat("v", random.IntN(50))}[random.IntN(2)])
		}
		g.expect("", "p", "put", strconv.Itoa(random.IntN(9)), strings.Join(changes, ","))
		g.gives("", "timer", fmt.Sprint("t", random.IntN(3), " 3600000 ", strings.Repeat("p", random.IntN(50))))
	}
	if told, has := g.describe("p").StoredBytes, g.stateBytes("p"); told <= has {
		t.Errorf("with timers it tells of %d bytes, and its state has %d", told, has)
	}
	for i := range 3 {
		g.gives("", "cancel", fmt.Sprint("t", i))
	}
	if told, has := g.describe("p").StoredBytes, g.stateBytes("p"); told != has {
		t.Errorf("it tells of %d bytes, and has %d", told, has)
	}
}
