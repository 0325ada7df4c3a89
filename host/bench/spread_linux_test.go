package bench

import (
	"slices"
	"testing"

	"github.com/meshhost/meshhost/host/client"
	"github.com/meshhost/meshhost/host/internal/testkit"
)

// BenchmarkSpread grows a cluster that holds data from three nodes to nine, and kills each in
// turn while more is written and all is read. It gives the shares of the data in their stores.
func BenchmarkSpread(b *testing.B) {
	const size, replicas = 9, 3
	network, flags := testkit.NewNetwork(b), []string{"--rebalance-delay", "2s", "--probe-suspicion-timeout", "3s"}
	var nodes []*site
	grow := func(to int) {
		for len(nodes) < to {
			n := newSite(b, network, len(nodes)+1, flags...)
			if len(nodes) > 0 {
				n.flags = slices.Concat(flags, []string{"--join", nodes[0].peer, "--join-timeout", "2m"})
			}
			n.launch(b)
			n.URL()
			nodes = append(nodes, n)
		}
		testkit.Eventually(b, "the replicas are spread", func() bool {
			layout, _ := nodes[0].client.Layout(b.Context())
			return layout.Balanced && !slices.ContainsFunc(layout.Groups[1:], func(g client.Group) bool { return len(g.Voters) != replicas })
		})
	}
	data := &shelf{name: "shelf", containers: 72, valueSize: 4 << 10}
	grow(replicas)
	data.deploy(b, nodes[0].client)
	data.add(b, nodes[0].client, 256 / *shrink)
	grow(size)
	for i, victim := range nodes {
		witness := nodes[(i+1)%size].client
		victim.Crash()
		data.add(b, witness, 4)
		data.verify(b, witness)
		victim.launch(b)
		victim.URL()
		testkit.Eventually(b, "all nodes are alive", func() bool {
			seen, _ := witness.Cluster(b.Context())
			return len(seen.Nodes) == size && !slices.ContainsFunc(seen.Nodes, func(n client.Node) bool { return n.State != client.NodeAlive })
		})
	}
	data.verify(b, nodes[0].client)
	for _, n := range nodes {
		n.Crash()
	}
	var shares []float64
	copies := 0.0
	for _, n := range nodes {
		_, held := n.stored(b, "")
		share := float64(held) / float64(data.size())
		shares, copies = append(shares, 100*share), copies+share
	}
	if copies < replicas {
		b.Errorf("the stores hold %.2f copies of the data", copies)
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(float64(data.size())/1e6, "data-MB")
	b.ReportMetric(slices.Max(shares), "largest-%")
	b.ReportMetric(slices.Min(shares), "smallest-%")
	b.ReportMetric(copies, "copies")
}
