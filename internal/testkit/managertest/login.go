package managertest

import (
	"context"
	"maps"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// RunLogin runs the tests of the login flow that depend on the store, in real time. newStores
// returns two instances' stores, which share one empty database.
func RunLogin(t *testing.T, newStores func(*testing.T) [2]store.ValueStore) {
	for name, test := range map[string]func(*testing.T, *loginRig){
		"ParallelGuessesGainNothing":         parallelGuessesGainNothing,
		"ManyAddressesShareALimit":           manyAddressesShareALimit,
		"OneAddressHasALimitOverAllAccounts": oneAddressHasALimitOverAllAccounts,
		"UnlockReachesEveryInstance":         unlockReachesEveryInstance,
		"RightPasswordsTakeTurns":            rightPasswordsTakeTurns,
		"AFormSentTwice":                     aFormSentTwice,

		"APasswordAloneIsNoSignIn":           aPasswordAloneIsNoSignIn,
		"APendingLoginEvictsNobody":          aPendingLoginEvictsNobody,
		"APendingLoginEndsWithRevokeAll":     aPendingLoginEndsWithRevokeAll,
		"OverlappingLoginsStayWithinALimit":  overlappingLoginsStayWithinALimit,
		"AnOldPasswordIsOvertaken":           anOldPasswordIsOvertaken,
		"ACodeIsOvertaken":                   aCodeIsOvertaken,
		"RevokeAllMakesKnownBrowsersUnknown": revokeAllMakesKnownBrowsersUnknown,

		"ASentCodeHasFiveTriesOnAllInstances": aSentCodeHasFiveTriesOnAllInstances,
		"ADoubleClickSendsOneCode":            aDoubleClickSendsOneCode,
		"AChallengeIsAcceptedOnce":            aChallengeIsAcceptedOnce,
		"WhatEndsTrust":                       whatEndsTrust,
		"TrustThatRacesWithItsEnd":            trustThatRacesWithItsEnd,
		"ATrustedLoginIsOvertaken":            aTrustedLoginIsOvertaken,
	} {
		t.Run(name, func(t *testing.T) {
			test(t, &loginRig{t: t, stores: newStores(t)})
		})
	}
}

// A loginRig starts two instances on one database.
type loginRig struct {
	t      *testing.T
	stores [2]store.ValueStore

	// editOptions, if set, changes the options of the login flow.
	editOptions func(*login.Options)

	mu     sync.Mutex
	events []string
}

// start returns the users, whose checks take a few milliseconds, and the two instances.
func (rig *loginRig) start(cfg config) (*testapp.Directory, [2]*testapp.App) {
	users := &testapp.Directory{During: func(context.Context, string) error {
		time.Sleep(5 * time.Millisecond)
		return nil
	}}

	opts := users.Options()
	if rig.editOptions != nil {
		rig.editOptions(&opts)
	}

	cfg.ClientIP = testapp.AddressHeader
	cfg.AvailableAAL = testapp.AvailableAAL
	cfg.OnEvent = rig.record

	var apps [2]*testapp.App
	for i, st := range rig.stores {
		cfg.Store = st
		apps[i] = testapp.New(rig.t, cfg).WithValues().WithLogin(opts)
	}
	return users, apps
}

func (rig *loginRig) record(_ context.Context, e middleware.Event) {
	if e.Kind == middleware.EventRefusal {
		return
	}

	rig.mu.Lock()
	defer rig.mu.Unlock()
	rig.events = append(rig.events, strings.TrimSpace(string(e.Kind)+" "+e.Reason))
}

// takeEvents returns the kind and reason of each event but a refusal since it was last called.
func (rig *loginRig) takeEvents() []string {
	rig.mu.Lock()
	defer rig.mu.Unlock()

	events := rig.events
	rig.events = nil
	return events
}

func (rig *loginRig) wantEvents(want ...string) {
	rig.t.Helper()
	if got := rig.takeEvents(); !slices.Equal(got, want) {
		rig.t.Errorf("events %q, want %q", got, want)
	}
}

func wantSessions(t *testing.T, a *testapp.App, identityID string, want int) []*store.Session {
	t.Helper()

	live, err := a.Sessions(t.Context(), identityID)
	if len(live) != want {
		t.Fatalf("%s has %d live sessions, want %d; error %v", identityID, len(live), want, err)
	}
	return live
}

func wantStatuses(t *testing.T, want map[int]int, send func(i int) testapp.Response) {
	t.Helper()
	var mu sync.Mutex
	got, n := map[int]int{}, 0
	for _, count := range want {
		n += count
	}
	testapp.InParallel(n, func(i int) {
		status := send(i).Status
		mu.Lock()
		defer mu.Unlock()
		got[status]++
	})
	if !maps.Equal(got, want) {
		t.Errorf("statuses %v, want %v", got, want)
	}
}

func wantChecks(t *testing.T, users *testapp.Directory, want int32) {
	t.Helper()
	if got := users.Checks.Swap(0); got != want {
		t.Errorf("%d secrets were checked, want %d", got, want)
	}
}
