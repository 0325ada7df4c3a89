package fair

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
)

func takeAll(l *Limit, user string) (count int) {
	for l.TryTake(user, 1) {
		count++
	}
	return count
}

func TestEachUserGetsHalfOfWhatIsLeft(t *testing.T) {
	l := New(64)
	for i, want := range []int{32, 16, 8} {
		if got := takeAll(l, fmt.Sprint(i)); got != want {
			t.Errorf("user %d got %d; want %d", i, got, want)
		}
	}
}

func TestALargeRequestIsAdmittedAlone(t *testing.T) {
	l := New(10)
	if !l.TryTake("a", 100) || l.TryTake("a", 1) || l.TryTake("b", 1) {
		t.Errorf("%d are held", l.Total())
	}
}

func TestUsersThatWaitTakeTurns(t *testing.T) {
	l := New(1)
	var granted []string
	for _, user := range []string{"a", "a", "a", "a", "b", "b", "c"} {
		l.Request(user, 1, func() { granted = append(granted, user) })
	}
	for i := 0; i < len(granted); i++ {
		l.Release(granted[i], 1)
	}
	if want := []string{"a", "a", "b", "c", "a", "b", "a"}; !slices.Equal(granted, want) {
		t.Errorf("the order is %v", granted)
	}
}

func TestACancelledWaitTakesNothingAndHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		l := New(10)
		l.Charge("a", 2)
		ctx, cancel := context.WithCancel(t.Context())
		ends := make(chan error)
		go func() { ends <- l.Take(ctx, "a", 9) }()
		synctest.Wait()
		behind := false
		l.Request("a", 1, func() { behind = true })
		if behind {
			t.Error("a request overtook an earlier one of its user")
		}
		cancel()
		if err := <-ends; !errors.Is(err, context.Canceled) || !behind || l.Total() != 3 {
			t.Errorf("the wait gave %v, and %d are held", err, l.Total())
		}
	})
}

// Greedy users come to hold equal shares, whoever was first, and leave one share free.
func TestGreedyUsersConverge(t *testing.T) {
	for seed := range uint64(50) {
		dice := rand.New(rand.NewPCG(seed, 0))
		users := 1 + dice.IntN(8)
		const share = 20
		capacity := int64(share * (users + 1))
		l := New(capacity)
		var holders []string
		ask := func(user string) { l.Request(user, 1, func() { holders = append(holders, user) }) }
		for user := range users {
			for range capacity {
				ask(fmt.Sprint(user))
			}
		}
		for range 5000 {
			i := dice.IntN(len(holders))
			user := holders[i]
			holders = slices.Delete(holders, i, i+1)
			l.Release(user, 1)
			ask(user)
			if l.Total() > capacity || l.Total() != int64(len(holders)) {
				t.Fatalf("seed %d: %d of %d are held, by %d requests", seed, l.Total(), capacity, len(holders))
			}
		}
		for user := range users {
			if held := l.Held(fmt.Sprint(user)); held < share-1 || held > share+1 {
				t.Errorf("seed %d: user %d of %d holds %d", seed, user, users, held)
			}
		}
	}
}

func TestAnOverdraftCountsAgainstItsUserAlone(t *testing.T) {
	l := New(64)
	l.Overdraw("greedy", 10)
	l.Overdraw("greedy", 990)
	if got := takeAll(l, "other"); got != 16 || l.TryTake("greedy", 1) {
		t.Errorf("the other user got %d", got)
	}
	l.Release("greedy", 999)
	if l.Total() != 17 || !l.TryTake("greedy", 1) {
		t.Errorf("%d are held", l.Total())
	}
}
