//go:build unix

package upgrade

// durability is the most that a kind of data is promised to survive. Each level includes those before it.
type durability int

const (
	survivesUpgrade durability = iota // it is in the nodes' memory
	survivesRestart                   // it is on a node's disk, but in no backup
	survivesRestore
)

// kinds has every kind of data that a cluster holds. The released cluster is filled in this order.
// A kind that an earlier release lacks can look at c.old.commit, and return nothing for it.
var kinds = []struct {
	name       string
	durability durability
	fill       func(c *cluster) stored
}{
	// First, so that the pools of the other kinds use the added groups.
	{"added data groups", survivesRestart, fillGroups},
	{"trusted keys", survivesRestore, fillTrustedKeys},
	{"dead letters", survivesRestart, fillDeadLetters},
	{"module versions", survivesRestore, fillModuleVersions},
	{"a staged rollout", survivesRestore, fillRollout},
	{"pool specs", survivesRestore, fillPoolSpecs},
	{"state", survivesRestore, fillState},
	{"stored replies", survivesRestore, fillStoredReplies},
	{"timers", survivesRestore, fillTimers},
	{"outbox messages", survivesRestore, fillOutbox},
	{"subscriptions", survivesRestore, fillSubscriptions},
	{"bus messages", survivesRestart, fillBus},
	{"streams", survivesRestart, fillStreams},
	{"job histories", survivesRestore, fillJobHistories},
	{"a running job", survivesRestore, fillRunningJob},
	{"agents", survivesUpgrade, fillAgents},
	{"tasks", survivesRestore, fillTasks},
	{"pairings", survivesRestore, fillPairings},
	{"tokens", survivesRestore, fillTokens},
	{"the journal", survivesRestore, fillJournal},
	// Last, so that it has the entries of the other kinds.
	{"the audit trail", survivesRestore, fillAuditTrail},
}

// stored is what a kind has put into the released cluster. Either field may be nil.
type stored struct {
	// check must pass through every node, at every stage of the test.
	check check
	// resume shows that this code can carry on with the data: it finishes what the release left
	// pending. It is the last thing that is done to a cluster, so it may change what check expects.
	resume func(c *cluster)
}

// dataSet has an entry for each of kinds.
type dataSet []stored

func fillAll(c *cluster) dataSet {
	var data dataSet
	for _, kind := range kinds {
		c.step("storing %s", kind.name)
		data = append(data, kind.fill(c))
	}
	return data
}

// check checks the kinds that have at least the given durability.
func (d dataSet) check(c *cluster, least durability) {
	for i, kind := range kinds {
		if kind.durability >= least && d[i].check != nil {
			c.onEachNode(kind.name, d[i].check)
		}
	}
}

// resume resumes the kinds that have at least the given durability.
func (d dataSet) resume(c *cluster, least durability) {
	for i, kind := range kinds {
		if kind.durability >= least && d[i].resume != nil {
			c.step("resuming %s", kind.name)
			d[i].resume(c)
		}
	}
}
