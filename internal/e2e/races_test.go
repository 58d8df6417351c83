package e2e

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"sync"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/e2e/databases"
	"github.com/sessiongate/sessiongate/internal/testkit/redistest"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/redisstore"
	"github.com/sessiongate/sessiongate/store/sqlstore"
)

// modelSession is a live session in the sequential model. Ended ones are removed.
type modelSession struct {
	id      uuid.UUID
	token   string
	traits  string
	methods int
	expires int64
}

// step is one call and its result, as a function of the model's state.
type step struct {
	name  string
	apply func(state []modelSession) (possible bool, next []modelSession)
}

var sessionModel = porcupine.Model{
	Init: func() any { return []modelSession{} },
	Step: func(state, input, _ any) (bool, any) {
		return input.(step).apply(slices.Clone(state.([]modelSession)))
	},
	Equal:             func(a, b any) bool { return slices.Equal(a.([]modelSession), b.([]modelSession)) },
	DescribeOperation: func(input, _ any) string { return input.(step).name },
}

func observed(s *store.Session, token string) modelSession {
	return modelSession{s.ID, token, string(s.Identity.Traits), len(s.Methods), s.ExpiresAt.UnixNano()}
}

// racer makes random calls about one identity.
type racer struct {
	t        *testing.T
	identity string
	mu       sync.Mutex
	issued   []modelSession
}

func (r *racer) remember(s modelSession) {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.issued = append(r.issued, s)
}

// pick favours recent tokens, so that calls collide.
func (r *racer) pick(random *rand.Rand) (s modelSession, ok bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(r.issued) == 0 {
		return s, false
	}
	return r.issued[len(r.issued)-1-random.IntN(min(3, len(r.issued)))], true
}

// ended tells "no such session" from a failure.
func (r *racer) ended(err error) bool {
	if err != nil && !errors.Is(err, store.ErrNotFound) && !errors.Is(err, middleware.ErrNoSession) {
		r.t.Error(err)
	}
	return err != nil
}

func (r *racer) call(m *middleware.Manager, random *rand.Rand) step {
	ctx, password := r.t.Context(), store.Method{Name: "password"}
	target, ok := r.pick(random)
	request := httptest.NewRequest("POST", "/", nil)
	request.Header.Set("X-Session-Token", target.token)
	byToken := func(s modelSession) bool { return s.token == target.token }
	byID := func(s modelSession) bool { return s.id == target.id }
	absent := func(name string, match func(modelSession) bool) step {
		return step{name + " refused", func(state []modelSession) (bool, []modelSession) { return !slices.ContainsFunc(state, match), state }}
	}
	// rewritten checks that a call saw the model's session, and changed only what edit does.
	rewritten := func(name string, match func(modelSession) bool, got modelSession, edit func(*modelSession)) step {
		return step{name, func(state []modelSession) (bool, []modelSession) {
			i := slices.IndexFunc(state, match)
			if i < 0 {
				return false, nil
			}
			edit(&state[i])
			got.token = state[i].token
			return state[i] == got, state
		}}
	}

	switch n := random.IntN(40); {
	case !ok || n < 5:
		grant, err := m.LoginToken(request, store.Identity{ID: r.identity, Traits: []byte("0")}, password)
		must(r.t, err)
		s := observed(grant.Session, grant.Token)
		r.remember(s)
		return step{"login", func(state []modelSession) (bool, []modelSession) {
			state = append(state, s)
			slices.SortFunc(state, func(a, b modelSession) int { return slices.Compare(a.id[:], b.id[:]) })
			return true, state
		}}
	case n < 9:
		grant, err := m.Reauthenticate(httptest.NewRecorder(), request, r.identity, password)
		if r.ended(err) {
			return absent("reauthenticate", byToken)
		}
		got := observed(grant.Session, grant.Token)
		r.remember(got)
		return rewritten("reauthenticate", byToken, got, func(s *modelSession) {
			s.token, s.methods, s.expires = grant.Token, min(s.methods+1, 16), grant.Session.ExpiresAt.UnixNano()
		})
	case n < 11:
		s, err := m.Extend(ctx, target.id)
		if r.ended(err) {
			return absent("extend", byID)
		}
		return rewritten("extend", byID, observed(s, ""), func(model *modelSession) { model.expires = s.ExpiresAt.UnixNano() })
	case n < 13:
		traits := strconv.Itoa(random.Int())
		must(r.t, m.UpdateIdentity(ctx, store.Identity{ID: r.identity, Traits: []byte(traits)}))
		return step{"update", func(state []modelSession) (bool, []modelSession) {
			for i := range state {
				state[i].traits = traits
			}
			return true, state
		}}
	case n < 14:
		must(r.t, m.Revoke(ctx, target.id))
		return step{"revoke", func(state []modelSession) (bool, []modelSession) { return true, slices.DeleteFunc(state, byID) }}
	case n < 15:
		count, err := m.RevokeAll(ctx, r.identity)
		must(r.t, err)
		return step{"revoke all", func(state []modelSession) (bool, []modelSession) { return count == len(state), []modelSession{} }}
	}
	var got *store.Session // a load, which may also write idle activity
	m.Load(http.HandlerFunc(func(_ http.ResponseWriter, req *http.Request) {
		r.ended(m.Check(req, middleware.Policy{}))
		got, _ = middleware.SessionFrom(req.Context())
	})).ServeHTTP(httptest.NewRecorder(), request)
	if got == nil {
		return absent("load", byToken)
	}
	return rewritten("load", byToken, observed(got, ""), func(*modelSession) {})
}

const lease = 100 * time.Millisecond

func TestConcurrentHistories(t *testing.T) {
	t.Parallel()
	t.Run("cache off, linearizable", func(t *testing.T) { checkRedisHistories(t, true, 0) })
	t.Run("cache on, as promised", func(t *testing.T) { checkRedisHistories(t, false, lease) })
	for name, newDatabase := range databases.Kinds(t) {
		t.Run(name+", linearizable", func(t *testing.T) {
			d, patient := newDatabase(t), sqlstore.Options{Timeout: time.Minute}
			checkHistories(t, [2]store.Store{d.Store(t, patient), d.Store(t, patient)}, time.Hour, 0)
		})
	}
}

func checkRedisHistories(t *testing.T, disableCache bool, staleFor time.Duration) {
	server := redistest.Start(t)
	proxy := redistest.NewProxy(t, server.Addr)
	proxy.Delay(0, lease/4) // one instance hears of changes late, yet keeps its lease
	opts := redisstore.Options{Timeout: 10 * time.Second, DisableCache: disableCache}
	near, far := testapp.RedisStore(t, redistest.Client(t, server.Addr), opts), testapp.RedisStore(t, redistest.Client(t, proxy.Addr), opts)
	checkHistories(t, [2]store.Store{near, far}, 10*time.Second, staleFor) // longer than a round; activity is due each second
	if hits := near.Stats().Hits + far.Stats().Hits; (hits == 0) != disableCache {
		t.Errorf("%d cache hits", hits)
	}
}

func checkHistories(t *testing.T, stores [2]store.Store, idleTimeout, staleFor time.Duration) {
	var instances [2]*testapp.App
	for i, st := range stores {
		instances[i] = testapp.New(t, middleware.Config{Store: st, IdleTimeout: idleTimeout})
	}
	testapp.InParallel(8, func(round int) {
		r, began := &racer{t: t, identity: fmt.Sprint("user-", round)}, time.Now()
		histories := make([][]porcupine.Operation, 6)
		testapp.InParallel(len(histories), func(client int) {
			random := rand.New(rand.NewPCG(uint64(round), uint64(client)))
			for range 100 {
				call := time.Since(began)
				s := r.call(instances[random.IntN(2)].Manager, random)
				histories[client] = append(histories[client], porcupine.Operation{Input: s, Call: int64(call), Return: int64(time.Since(began))})
			}
		})
		if !isLinearizable(t, slices.Concat(histories...), staleFor) {
			t.Errorf("round %d is not linearizable", round)
		}
	})
}
