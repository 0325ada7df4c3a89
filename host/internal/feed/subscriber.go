package feed

// Subscriber is a pool that takes messages from a log. A log's messages fall into lanes, such as authors or topics,
// and have rising sequence numbers within each.
type Subscriber struct {
	// ID names the pool for good.
	ID string
	// Cursor gives the last sequence number that the pool is known to have taken from a lane. It must not block.
	Cursor func(lane string) uint64
	// Owned says that this node owns the subscribing container, and so offers it a stream's messages.
	Owned bool
}

// Subscribers is those for whom a node keeps some messages.
type Subscribers struct {
	List []Subscriber
	// Complete is false while the node can't be sure that there are no others, as it is after a restart.
	Complete bool
}

// Need reports whether a message may have yet to be taken.
func (s Subscribers) Need(lane string, seq uint64) bool {
	if !s.Complete {
		return true
	}
	for _, subscriber := range s.List {
		if subscriber.Cursor(lane) < seq {
			return true
		}
	}
	return false
}

// areDoneWith reports whether one subscriber has taken a lane up to seq, or subscribes no more.
func (s Subscribers) areDoneWith(id, lane string, seq uint64) bool {
	for _, subscriber := range s.List {
		if subscriber.ID == id {
			return subscriber.Cursor(lane) >= seq
		}
	}
	return s.Complete
}
