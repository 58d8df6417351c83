// Package managertest holds the tests of a Manager whose outcome depends on its store, so
// that every store can run them.
package managertest

import (
	"testing"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

type (
	config = middleware.Config
	policy = middleware.Policy
)

var (
	must     = testapp.Must
	password = store.Method{Name: "password"}
)

type rig struct {
	newStore func(*testing.T) store.ValueStore
}

// Run runs the tests. newStore returns an empty store, and may be called inside testing/synctest.
func Run(t *testing.T, newStore func(*testing.T) store.ValueStore) {
	rig := rig{newStore}
	t.Run("LoginRevokesTheCookiesSession", rig.loginRevokesTheCookiesSession)
	t.Run("ReauthenticateReplacesTheToken", rig.reauthenticateReplacesTheToken)
	t.Run("Logout", rig.logout)
	t.Run("ExpiryExtendAndRevoke", rig.expiryExtendAndRevoke)
	t.Run("SessionsAndRevokeAll", rig.sessionsAndRevokeAll)
	t.Run("UpdateIdentity", rig.updateIdentity)
	t.Run("IdleTimeout", rig.idleTimeout)
	t.Run("Events", rig.events)
	t.Run("Ping", rig.ping)
	t.Run("WatchEndsWithTheSession", rig.watchEndsWithTheSession)
	t.Run("AnOpenStreamGainsNothingFromAStepUp", rig.anOpenStreamGainsNothingFromAStepUp)
	t.Run("WatchingIsNotActivity", rig.watchingIsNotActivity)
	t.Run("WatchEndsWhenTheStoreCannotConfirm", rig.watchEndsWhenTheStoreCannotConfirm)
	t.Run("Lifetimes", rig.lifetimes)
	t.Run("LifetimesAndLimits", rig.lifetimesAndLimits)
	t.Run("SessionValues", rig.sessionValues)
	t.Run("Visitors", rig.visitors)
	t.Run("ValuesInOneRequest", rig.valuesInOneRequest)
	t.Run("ARequestSeesWhatItHasDone", rig.aRequestSeesWhatItHasDone)
	t.Run("TwoFactorsInOneRequest", rig.twoFactorsInOneRequest)
	t.Run("OneRequestsGoroutines", rig.oneRequestsGoroutines)
	t.Run("AFailedLoginLeavesTheVisitor", rig.aFailedLoginLeavesTheVisitor)
	t.Run("AWriteDuringALogin", rig.aWriteDuringALogin)
	t.Run("WhoGetsNoVisitor", rig.whoGetsNoVisitor)
	t.Run("ParallelValues", rig.parallelValues)
	t.Run("ValueErrors", rig.valueErrors)
	t.Run("ABindingLastsAsLongAsItsSession", rig.aBindingLastsAsLongAsItsSession)
	t.Run("CopiedCookiesDie", rig.copiedCookiesDie)
	t.Run("OneKeyAndOneUseOfAChallenge", rig.oneKeyAndOneUseOfAChallenge)
}
