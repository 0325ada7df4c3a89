// Package fair divides a bounded resource among those who use it, which are mostly pools.
//
// There is one rule: a user may hold no more than it leaves free. So one greedy user gets half of the capacity, k
// greedy users get 1/(k+1) each, and the rest is there for whoever comes next. Network switches divide their packet
// buffers by the same rule, under the name of dynamic thresholds. It needs no weights and no list of the users.
package fair

import (
	"container/list"
	"context"
	"sync"
)

// Admits is the rule. It reports whether a user that holds some of a resource may take more while that much is free.
// A user that holds nothing is admitted while anything is free, so that no request is too large for good. The total
// can therefore pass the capacity by one request.
func Admits(held, more, free int64) bool {
	return held+more <= free || held == 0 && free > 0
}

// Limit is a resource that is divided by the rule. Users are known by name. It is safe for concurrent use.
type Limit struct {
	capacity int64

	mu    sync.Mutex
	total int64
	held  map[string]int64
	// excess has what users hold beyond their shares, by Overdraw. It is part of held, and not of total.
	excess map[string]int64
	// queues has the requests that wait, by user. order has the same queues, the one served longest ago first.
	queues map[string]*queue
	order  list.List
}

// queue is the waiting requests of one user, which are granted in order.
type queue struct {
	user     string
	requests list.List
	place    *list.Element // in Limit.order
}

type request struct {
	amount  int64
	grant   func()
	granted bool
}

// New makes a Limit of which nothing is held.
func New(capacity int64) *Limit {
	return &Limit{capacity: capacity, held: map[string]int64{}, excess: map[string]int64{}, queues: map[string]*queue{}}
}

// TryTake gives a user an amount if the rule allows that now, and none of its requests waits.
func (l *Limit) TryTake(user string, amount int64) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.tryTake(user, amount)
}

func (l *Limit) tryTake(user string, amount int64) bool {
	if l.queues[user] != nil || !l.admits(user, amount) {
		return false
	}
	l.add(user, amount)
	return true
}

func (l *Limit) admits(user string, amount int64) bool {
	return Admits(l.held[user], amount, l.capacity-l.total)
}

func (l *Limit) add(user string, amount int64) {
	l.total += amount
	addTo(l.held, user, amount)
}

func addTo(amounts map[string]int64, user string, amount int64) {
	if sum := amounts[user] + amount; sum != 0 {
		amounts[user] = sum
	} else {
		delete(amounts, user)
	}
}

// Take waits until the rule allows a user an amount. If ctx ends first it returns that error, and nothing is taken.
func (l *Limit) Take(ctx context.Context, user string, amount int64) error {
	l.mu.Lock()
	if l.tryTake(user, amount) {
		l.mu.Unlock()
		return nil
	}
	granted := make(chan struct{})
	r := &request{amount: amount, grant: func() { close(granted) }}
	q := l.queueOf(user)
	place := q.requests.PushBack(r)
	l.mu.Unlock()

	select {
	case <-granted:
		return nil
	case <-ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if r.granted {
		return nil
	}
	l.remove(q, place)
	l.serve() // the request behind it may be smaller
	return ctx.Err()
}

// Request is Take for work that should have no goroutine while it waits. grant is called once the amount is taken,
// perhaps before Request returns. It must not block, or use the Limit.
func (l *Limit) Request(user string, amount int64, grant func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tryTake(user, amount) {
		grant()
		return
	}
	l.queueOf(user).requests.PushBack(&request{amount: amount, grant: grant})
}

// Charge counts an amount as a user's whatever the rule says, such as what it holds from an earlier run.
func (l *Limit) Charge(user string, amount int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.add(user, amount)
}

// Overdraw is Charge for what a user has taken without asking. The part beyond its share counts against that user
// alone, so it leaves the others their room, at the price of a sum that passes the capacity.
func (l *Limit) Overdraw(user string, amount int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	withinShare := min(amount, max((l.capacity-l.total-l.held[user])/2, 0))
	l.total += withinShare
	addTo(l.held, user, amount)
	addTo(l.excess, user, amount-withinShare)
}

// Release gives back what a user holds, its excess first.
func (l *Limit) Release(user string, amount int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if excess := min(l.excess[user], amount); excess > 0 {
		addTo(l.excess, user, -excess)
		l.total += excess
	}
	l.add(user, -amount)
	l.serve()
}

// Held gives the amount that a user holds.
func (l *Limit) Held(user string) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.held[user]
}

// Total gives the amount that all users hold.
func (l *Limit) Total() int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.total
}

func (l *Limit) queueOf(user string) *queue {
	q := l.queues[user]
	if q == nil {
		q = &queue{user: user}
		q.place = l.order.PushBack(q)
		l.queues[user] = q
	}
	return q
}

func (l *Limit) remove(q *queue, place *list.Element) {
	q.requests.Remove(place)
	if q.requests.Len() == 0 {
		l.order.Remove(q.place)
		delete(l.queues, q.user)
	}
}

// serve grants waiting requests for as long as the rule allows one. The users take turns.
func (l *Limit) serve() {
	for next := l.order.Front(); next != nil && l.total < l.capacity; {
		q := next.Value.(*queue)
		first := q.requests.Front()
		r := first.Value.(*request)
		if !l.admits(q.user, r.amount) {
			next = next.Next()
			continue
		}
		l.add(q.user, r.amount)
		l.order.MoveToBack(q.place)
		l.remove(q, first)
		r.granted = true
		r.grant()
		next = l.order.Front()
	}
}
