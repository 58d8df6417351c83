package managertest

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/store"
)

// interruptedStore runs a function, once, before the next call of one of its writes.
type interruptedStore struct {
	store.ValueStore
	apply, write, claim interruption
}

type interruption struct{ atomic.Pointer[func() error] }

func (i *interruption) next(fn func() error) { i.Store(&fn) }

func (i *interruption) run() error {
	if fn := i.Swap(nil); fn != nil {
		return (*fn)()
	}
	return nil
}

func (s *interruptedStore) Apply(ctx context.Context, c store.Change) (store.Result, error) {
	if err := s.apply.run(); err != nil {
		return store.Result{}, err
	}
	return s.ValueStore.Apply(ctx, c)
}

func (s *interruptedStore) WriteValue(ctx context.Context, c store.ValueChange) error {
	if err := s.write.run(); err != nil {
		return err
	}
	return s.ValueStore.WriteValue(ctx, c)
}

func (s *interruptedStore) ClaimVisitor(ctx context.Context, c store.Claim) (map[string][]byte, error) {
	if err := s.claim.run(); err != nil {
		return nil, err
	}
	return s.ValueStore.ClaimVisitor(ctx, c)
}

func (rig rig) aFailedLoginLeavesTheVisitor(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := &interruptedStore{ValueStore: rig.newStore(t)}
		a := testapp.NewInBubble(t, config{Store: st}).WithValues()
		for _, failing := range []*interruption{&st.apply, &st.claim} {
			visitor := a.Do("POST /set tea").Keep("")
			failing.next(func() error { return errors.New("full") })
			a.Do("POST /login?id=alice", visitor).Want(503).WantHeader("Set-Cookie", "")
			if live, err := a.Sessions(t.Context(), "alice"); len(live) > 0 || err != nil {
				t.Errorf("%d sessions: %v", len(live), err)
			}
			time.Sleep(time.Hour)
			a.Do("POST /append s", visitor).Want(200)
			a.WantValue(a.CookieUser("bob", visitor).Auth, "teas")
		}
	})
}

func (rig rig) aWriteDuringALogin(t *testing.T) {
	st := &interruptedStore{ValueStore: rig.newStore(t)}
	a := testapp.New(t, config{Store: st}).WithValues()
	withoutSession := func(held string) string {
		_, rest, _ := strings.Cut(held, ";") // the session's cookie came first
		return "Cookie: " + rest
	}
	for _, write := range []string{"POST /set private", "POST /append private"} {
		for _, isFirst := range []bool{false, true} {
			held := "Cookie: "
			if !isFirst {
				held = a.Do("POST /set?name=first").Keep("")
			}
			var alice testapp.User
			st.write.next(func() error { alice = a.CookieUser("alice", held); return nil })
			res := a.Do(write, held)
			held = res.Keep(alice.Auth)
			if !isFirst {
				res.Want(401)
				a.WantValue(withoutSession(held), "none")
			}
			a.WantValue(withoutSession(a.Do("GET /active", held).Want(200).Keep(held)), "none")
			must(t, a.Revoke(t.Context(), alice.ID))
			a.WantValue(held, "none")
			a.WantValue(a.CookieUser("bob", held).Auth, "none")
		}
	}

	// What comes between the login's read of the visitor and its claim still counts.
	visitor := a.Do("POST /set early").Keep("")
	a.Do("POST /set?name=deleted", visitor).Want(200)
	st.apply.next(func() error {
		a.Do("POST /set late", visitor).Want(200)
		a.Do("POST /delete?name=deleted", visitor).Want(200)
		return nil
	})
	alice := a.CookieUser("alice", visitor)
	a.WantValue(alice.Auth, "late")
	a.Do("GET /get?name=deleted", alice.Auth).Want(200, "none")

	visitor = a.Do("POST /set mine").Keep("")
	st.apply.next(func() error { alice = a.CookieUser("alice", visitor); return nil })
	a.WantValue(a.CookieUser("mallory", visitor).Auth, "none")
	a.WantValue(alice.Auth, "mine")

	// A visitor whom the store has lost starts anew.
	lost := testapp.New(t, config{}).WithValues().Do("POST /set elsewhere").Keep("")
	a.WantValue(a.Do("POST /set anew", lost).Want(200).Keep(lost), "anew")
}
