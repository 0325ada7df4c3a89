package registry

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"math/big"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/meshhost/meshhost/host/internal/clock"
	"github.com/meshhost/meshhost/host/internal/system"
	"github.com/meshhost/meshhost/host/internal/wire"
)

const (
	// maxCodes keeps a guess from being likelier than 1 in 1,000.
	maxCodes   = 1000
	maxSources = 100_000
	// The gate's container has one key, with a gateState.
	keyGate = "g"
)

var codePattern = regexp.MustCompile(`^[0-9]{6}$`)

// gate is the container through which a device must pass to ask for approval.
type gate struct {
	*system.Container
	Settings
	issue system.Func[system.None, string]
	try   system.Func[attempt, *wire.Error]
	clean system.Func[system.None, system.None]

	// Each source's tries are counted in the owner's memory, so that strangers can't make it write.
	mu    sync.Mutex
	tries map[netip.Prefix][]time.Time
}

type gateState struct {
	Codes map[string]time.Time `json:"codes"` // when each expires
	Wrong []time.Time          `json:"wrong"`
}

type attempt struct {
	Source netip.Prefix
	Code   string
	// Malformed is why the request is refused, if the limits let it get so far.
	Malformed *wire.Error
}

func newGate(c *system.Container, settings Settings) *gate {
	g := &gate{Container: c, Settings: settings, tries: map[netip.Prefix][]time.Time{}}
	g.issue, g.try, g.clean = system.Method(c, "issue", g.runIssue), system.Method(c, "try", g.runTry), system.Method(c, "clean", g.runClean)
	return g
}

// recent keeps the times in the window. One that is far ahead would otherwise count against pairing until it came.
func (g *gate) recent(times []time.Time, now time.Time) []time.Time {
	return slices.DeleteFunc(times, func(at time.Time) bool {
		age := now.Sub(at)
		return age >= time.Duration(g.PairWindow) || age < -clock.MaxSkew
	})
}

// load leaves out what has expired, and reports whether there was any.
func (g *gate) load(t *system.Txn) (state gateState, cleaned bool) {
	state.Codes = map[string]time.Time{}
	t.Load(keyGate, &state)
	before := len(state.Codes) + len(state.Wrong)
	maps.DeleteFunc(state.Codes, func(_ string, expires time.Time) bool {
		// A code that was issued while the clock was ahead must not stay open to guesses for all that time.
		left := expires.Sub(t.Now)
		return left < 0 || left > time.Duration(g.CodeTTL)+clock.MaxSkew
	})
	state.Wrong = g.recent(state.Wrong, t.Now)
	return state, len(state.Codes)+len(state.Wrong) < before
}

func (g *gate) runIssue(t *system.Txn, _ system.None) (code string, _ error) {
	state, _ := g.load(t)
	if len(state.Codes) >= maxCodes {
		return "", wire.Errorf(wire.Overloaded, "%d codes are unused, which is the limit", maxCodes)
	}
	for taken := true; taken; _, taken = state.Codes[code] {
		number, _ := rand.Int(rand.Reader, big.NewInt(1_000_000)) // documented never to fail
		code = fmt.Sprintf("%06d", number)
	}
	state.Codes[code] = t.Now.Add(time.Duration(g.CodeTTL))
	t.Save(keyGate, state)
	return code, nil
}

func (g *gate) admits(source netip.Prefix, now time.Time) bool {
	g.mu.Lock()
	defer g.mu.Unlock()
	tries, known := g.tries[source]
	if !known && len(g.tries) >= maxSources {
		return false
	}
	tries = g.recent(tries, now)
	admitted := len(tries) < g.PairTries
	if admitted {
		tries = append(tries, now)
	}
	g.tries[source] = tries
	return admitted
}

// runTry gives a refusal as its result, so that a wrong guess commits.
func (g *gate) runTry(t *system.Txn, a attempt) (*wire.Error, error) {
	if !g.admits(a.Source, t.Now) {
		return nil, wire.Errorf(wire.Overloaded, "too many attempts: an address has %d in %s", g.PairTries, g.PairWindow)
	}
	state, _ := g.load(t)
	if len(state.Wrong) >= g.WrongGuesses {
		return nil, wire.Errorf(wire.Overloaded, "too many attempts: the cluster has seen %d wrong codes in %s", g.WrongGuesses, g.PairWindow)
	} else if a.Malformed != nil {
		return nil, a.Malformed
	}
	var refusal *wire.Error
	if _, valid := state.Codes[a.Code]; !valid {
		state.Wrong, refusal = append(state.Wrong, t.Now), &wire.Error{Code: wire.Unauthenticated, Message: "the code is invalid or expired"}
	}
	delete(state.Codes, a.Code)
	t.Save(keyGate, state)
	return refusal, nil
}

func (g *gate) runClean(t *system.Txn, _ system.None) (system.None, error) {
	if state, cleaned := g.load(t); cleaned {
		t.Save(keyGate, state)
	}
	g.mu.Lock()
	defer g.mu.Unlock()
	for source, tries := range g.tries {
		if g.tries[source] = g.recent(tries, t.Now); len(g.tries[source]) == 0 {
			delete(g.tries, source)
		}
	}
	return system.None{}, nil
}

func (s *Service) cleanPairing(ctx context.Context) {
	s.gate.Retry(ctx, "cleaning up", func() error {
		if _, err := s.gate.clean(ctx, system.None{}); err != nil {
			return err
		}
		return s.Access.Forget(ctx, func(changed time.Time) bool {
			return s.Clock.Passed(changed.Add(time.Duration(s.PairRetention)))
		})
	})
}

// NewCode makes a pairing code.
func (s *Service) NewCode(ctx context.Context) (wire.PairingCode, error) {
	code, err := s.gate.issue(ctx, system.None{})
	return wire.PairingCode{Code: code, ExpiresIn: int(time.Duration(s.CodeTTL).Seconds())}, err
}

// Pair spends a code on a request for approval. malformed is why its body could not be read, if so.
func (s *Service) Pair(ctx context.Context, source netip.Prefix, r wire.PairingRequest, malformed error) (wire.Pairing, error) {
	switch {
	case malformed != nil:
	case !codePattern.MatchString(r.Code):
		malformed = wire.Errorf(wire.Invalid, "code must be six digits")
	case strings.TrimSpace(r.AgentName) == "":
		malformed = wire.Errorf(wire.Invalid, "agent_name is missing")
	default:
		malformed = wire.CheckLabel("an agent", r.AgentName)
	}
	a := attempt{Source: source, Code: r.Code}
	if malformed != nil {
		a.Code, a.Malformed = "", wire.AsError(malformed)
	}
	refusal, err := s.gate.try(ctx, a)
	if refusal != nil {
		err = refusal
	}
	if err != nil {
		s.Metrics.Refuse("pairing", string(wire.CodeOf(err)))
		return wire.Pairing{}, err
	}
	return s.Access.Enrol(context.WithoutCancel(ctx), r.AgentName)
}

// Source gives where a request counts as coming from: the nearest hop that is not a
// trusted proxy. For IPv6 that is its /64, since a host has one to choose from.
func (s Settings) Source(remote string, forwardedFor []string) netip.Prefix {
	parse := func(text string) netip.Addr {
		withPort, _ := netip.ParseAddrPort(strings.TrimSpace(text))
		bare, err := netip.ParseAddr(strings.TrimSpace(text))
		if err != nil {
			bare = withPort.Addr()
		}
		return bare.Unmap().WithZone("")
	}
	address := parse(remote)
	for _, hop := range slices.Backward(strings.Split(strings.Join(forwardedFor, ","), ",")) {
		if !parse(hop).IsValid() || !slices.ContainsFunc(s.TrustedProxies, func(n Network) bool { return n.Contains(address) }) {
			break
		}
		address = parse(hop)
	}
	return netip.PrefixFrom(address, min(address.BitLen(), 64)).Masked()
}
