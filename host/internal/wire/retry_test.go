package wire

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"testing"
	"time"
)

func pausesOf(policy Retry, took time.Duration, failure error) (pauses []time.Duration) {
	for tries := (Tries{}); ; {
		after, pause, park := policy.WithDefaults().AfterFailure(tries, took, failure)
		if park {
			return pauses
		}
		tries, pauses = after, append(pauses, pause)
	}
}

func TestRetryPauses(t *testing.T) {
	plain := errors.New("down")
	second := Duration(time.Second)
	for _, c := range []struct {
		policy  Retry
		took    time.Duration
		failure error
		want    string
	}{
		{SixAttempts, 0, plain, "[100ms 200ms 400ms 800ms 1.6s]"},
		{Retry{Attempts: 1}, 0, plain, "[]"},
		{Retry{For: second}, 0, plain, "[100ms 200ms 400ms 300ms]"},
		{Retry{For: 3 * second}, time.Second, plain, "[100ms 200ms]"},
		{Retry{Attempts: 7, MaxDelay: second}, 0, plain, "[100ms 200ms 400ms 800ms 1s 1s]"},
		{Retry{}, 0, fmt.Errorf("wrapped: %w", &RetryAdvice{Failure: plain, Permanent: true}), "[]"},
		{Retry{Attempts: 3}, 0, &RetryAdvice{Failure: plain, After: 20 * time.Second}, "[20s 20s]"},
		{Retry{}, 0, &RetryAdvice{Failure: plain, After: math.MaxInt64}, "[10m0s]"},
		{Retry{Attempts: 2}, 0, &RetryAdvice{Failure: plain, After: -time.Hour}, "[100ms]"},
	} {
		if got := fmt.Sprint(pausesOf(c.policy, c.took, c.failure)); got != c.want {
			t.Errorf("%+v after %+v pauses for %s; want %s", c.policy, c.failure, got, c.want)
		}
	}
}

func TestPausesAddUpToThePolicysTime(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 0))
	for range 200 {
		policy := Retry{For: Duration(1 + dice.Int64N(int64(maxRetryFor)))}
		policy.MaxDelay = min(policy.For/Duration(1+dice.IntN(500))+Duration(time.Millisecond), maxRetryDelay)
		var total time.Duration
		for _, pause := range pausesOf(policy, 0, errors.New("down")) {
			if pause <= 0 || pause > time.Duration(policy.MaxDelay) {
				t.Fatalf("%+v pauses for %s", policy, pause)
			}
			total += pause
		}
		if total != time.Duration(policy.For) {
			t.Fatalf("%+v pauses for %s in all", policy, total)
		}
	}
}
