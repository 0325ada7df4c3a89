package courier

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/meshhost/meshhost/host/internal/control"
	"github.com/meshhost/meshhost/host/internal/peer"
	"github.com/meshhost/meshhost/host/internal/pool"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	lettersRequest = peer.Request[pool.LetterQuery, pool.LetterPage]("letters")
	// MaxLetterPage is the most dead letters that are read at a time.
	MaxLetterPage = 1000
	// containersAtOnce is in how many containers one request retries or discards letters at a time.
	containersAtOnce = 16
)

func (s *Service) lettersHere(ctx context.Context, _ peer.Identity, q pool.LetterQuery) (pool.LetterPage, error) {
	return s.Router.Pools.ReadLetters(ctx, q)
}

// readLetters runs a query over some pools, on one node for each of their groups. If some of those fail, it gives the
// error together with what the others have found.
func (s *Service) readLetters(ctx context.Context, pools []*control.Pool, q pool.LetterQuery) (pool.LetterPage, error) {
	if s.runsProtocol1() { // under which no pool has any
		return pool.LetterPage{}, nil
	}
	q.Pools = map[string]control.PoolID{}
	groups := map[uint32]bool{}
	for _, record := range pools {
		q.Pools[record.Name] = record.ID
		for _, at := range record.Containers {
			groups[at.Group] = true
		}
	}
	catalog, groupsOn := s.Control.Catalog(), map[uint64][]uint32{}
	for group := range groups {
		holder := catalog.HolderOf(group, s.Router.Node)
		groupsOn[holder] = append(groupsOn[holder], group)
	}
	var pages []pool.LetterPage
	var mu sync.Mutex
	var asking errgroup.Group
	for node, groups := range groupsOn {
		q := q
		q.Groups = groups
		asking.Go(func() error {
			page, err := lettersRequest.Ask(ctx, s.Router.Mesh, node, q)
			if err != nil {
				return wire.Errorf(wire.Unavailable, "the dead letters in groups %v can't be read: %v", groups, err)
			}
			mu.Lock()
			defer mu.Unlock()
			pages = append(pages, page)
			return nil
		})
	}
	err := asking.Wait()
	return mergeLetters(pages, q.Limit), err
}

// mergeLetters ends its page no later than any of the given ones that was cut short, so that the next skips nothing.
func mergeLetters(pages []pool.LetterPage, limit int) (merged pool.LetterPage) {
	var all []pool.Letter
	ends := map[string]bool{}
	for _, page := range pages {
		all = append(all, page.Letters...)
		if page.More {
			ends[page.Letters[len(page.Letters)-1].Name] = true
		}
	}
	slices.SortFunc(all, func(a, b pool.Letter) int { return cmp.Compare(a.Name, b.Name) })
	all = slices.CompactFunc(all, func(a, b pool.Letter) bool { return a.Name == b.Name && a.To == b.To }) // one that is being adopted
	size := 0
	for i, letter := range all {
		size += letter.Size()
		if ends[letter.Name] || i+1 < len(all) && (i+1 == limit || size >= pool.LetterPageSize) {
			return pool.LetterPage{Letters: all[:i+1], More: true}
		}
	}
	return pool.LetterPage{Letters: all}
}

// userPool gives a pool's record as it is now.
func (s *Service) userPool(ctx context.Context, name string) (*control.Pool, error) {
	if control.IsSystem(name) {
		return nil, control.NoPool(name)
	}
	if err := s.Control.Barrier(ctx); err != nil {
		return nil, err
	}
	if s.runsProtocol1() {
		return nil, wire.Errorf(wire.Conflict, "until every node of the cluster is upgraded, each keeps its own dead letters; see meshhost bus outbox")
	}
	return s.Control.Catalog().Pool(name)
}

// PoolLetters gives a page of a pool's dead letters past a name.
func (s *Service) PoolLetters(ctx context.Context, name, after string, limit int) (wire.DeadLetterPage, error) {
	record, err := s.userPool(ctx, name)
	if err != nil {
		return wire.DeadLetterPage{}, err
	}
	found, err := s.readLetters(ctx, []*control.Pool{record}, pool.LetterQuery{After: after, Limit: min(limit, MaxLetterPage), Bodies: true})
	page := wire.DeadLetterPage{DeadLetters: describeAll(found.Letters)}
	if found.More {
		page.Next = found.Letters[len(found.Letters)-1].Name
	}
	return page, err
}

func describeAll(letters []pool.Letter) []wire.DeadLetter {
	described := make([]wire.DeadLetter, len(letters))
	for i, letter := range letters {
		described[i] = letter.DeadLetter
	}
	return described
}

// SettlePoolLetters retries or discards the letters of a pool that have one of some names or ids, or all if ids is nil.
// Those of one container go in the order in which they were parked. Unless each id is found, nothing is done.
func (s *Service) SettlePoolLetters(ctx context.Context, name string, ids []string, retry bool) (result wire.DeadLetterResult, err error) {
	record, err := s.userPool(ctx, name)
	if err != nil {
		return result, err
	}
	letters, err := s.chooseLetters(ctx, record, ids)
	if err != nil {
		return result, err
	}
	if retry && ids == nil { // a gap has nothing to deliver
		letters = slices.DeleteFunc(letters, func(l pool.Letter) bool { return l.Gap > 0 })
	}
	var mu sync.Mutex
	err = s.settle(ctx, record, letters, retry, func(letter pool.Letter, failure error) {
		mu.Lock()
		defer mu.Unlock()
		if failure == nil {
			result.Done++
			return
		}
		result.Failed++
		if len(result.Failures) < wire.MaxLetterFailures {
			result.Failures = append(result.Failures, wire.LetterFailure{Name: letter.Name, Error: wire.AsError(failure)})
		}
	})
	return result, err
}

// maxChosen bounds the letters that one request retries or discards.
const maxChosen = 1_000_000

// chooseLetters lists them all before any is retried, since a retry may park new ones.
func (s *Service) chooseLetters(ctx context.Context, record *control.Pool, ids []string) (letters []pool.Letter, err error) {
	missing := map[string]bool{}
	for _, id := range ids {
		missing[id] = true
	}
	q := pool.LetterQuery{IDs: ids, Limit: MaxLetterPage}
	for more := true; more && len(letters) < maxChosen; {
		page, err := s.readLetters(ctx, []*control.Pool{record}, q)
		if err != nil {
			return nil, err
		}
		for _, letter := range page.Letters {
			delete(missing, letter.Name)
			delete(missing, letter.ID)
			letter.Reason = "" // which may be long
			letters = append(letters, letter)
			q.After = letter.Name
		}
		more = page.More
	}
	if len(missing) > 0 {
		return nil, wire.Errorf(wire.NotFound, "pool %s has no dead letter %.200q, so nothing was done", record.Name, slices.Min(slices.Collect(maps.Keys(missing))))
	}
	return letters, nil
}

// settle tells done of each letter, from several goroutines.
func (s *Service) settle(ctx context.Context, record *control.Pool, letters []pool.Letter, retry bool, done func(pool.Letter, error)) error {
	p, err := s.findPool(ctx, record.Name, record.ID)
	if err != nil {
		return err
	}
	if p == nil {
		return control.NoPool(record.Name)
	}
	type keeper struct {
		container int
		inBacklog bool
	}
	slices.SortStableFunc(letters, func(a, b pool.Letter) int { return a.Time.Compare(b.Time) }) // the names of adopted letters are in no order
	byKeeper := map[keeper][]pool.Letter{}
	for _, letter := range letters {
		k := keeper{container: letter.Container, inBacklog: letter.InBacklog}
		byKeeper[k] = append(byKeeper[k], letter)
	}
	var settling errgroup.Group
	settling.SetLimit(containersAtOnce)
	for k, kept := range byKeeper {
		settling.Go(func() error {
			for some := range slices.Chunk(kept, MaxLetterPage) {
				s.sender(ctx, p, k.container).Settle(some, retry, done)
			}
			return nil
		})
	}
	return settling.Wait()
}
