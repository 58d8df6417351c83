// Package storetest checks that an implementation of [store.Store] keeps the contract of that
// interface. Call [Run] from a test, and also [RunValues] if the store is a [store.ValueStore].
//
// Of sessiongate it imports only store.
package storetest

import (
	"testing"

	"github.com/sessiongate/sessiongate/store"
)

// Run checks the methods of [store.Store], in a series of subtests of t. It calls newStore once for
// each subtest, and newStore must return an empty store. Some subtests call the store concurrently.
//
// Run uses the real clock, and takes a few seconds.
func Run(t *testing.T, newStore func(t *testing.T) store.Store) {
	tests := []struct {
		name string
		run  func(suite)
	}{
		{"RoundTrip", testRoundTrip},
		{"NotFound", testNotFound},
		{"AddKnown", testAddKnown},
		{"ForeignToken", testForeignToken},
		{"Replace", testReplace},
		{"RacingReplaces", testRacingReplaces},
		{"RetiredTokens", testRetiredTokens},
		{"RevokeAll", testRevokeAll},
		{"Identity", testIdentity},
		{"MaxLive", testMaxLive},
		{"RacingAdds", testRacingAdds},
		{"Expiry", testExpiry},
		{"ExpiredSessionsAreAbsent", testExpiredSessionsAreAbsent},
		{"OmitRevoked", testOmitRevoked},
		{"Paging", testPaging},
		{"Watch", testWatch},
	}

	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			test.run(suite{T: t, store: newStore(t)})
		})
	}
}

// RunValues is like [Run], but checks only the methods that [store.ValueStore] adds.
// The tests of a ValueStore should call both functions.
func RunValues(t *testing.T, newStore func(t *testing.T) store.ValueStore) {
	tests := []struct {
		name string
		run  func(valueSuite)
	}{
		{"RoundTrip", testValueRoundTrip},
		{"Conditions", testValueConditions},
		{"RacingWrites", testRacingValueWrites},
		{"Limits", testValueLimits},
		{"FollowTheSession", testValuesFollowTheSession},
		{"Claim", testClaim},
		{"Expiry", testValueExpiry},
		{"ExpiredVisitorsAreAbsent", testExpiredVisitorsAreAbsent},
	}

	for _, test := range tests {
		t.Run(test.name, func(t *testing.T) {
			st := newStore(t)
			test.run(valueSuite{
				suite:  suite{T: t, store: st},
				values: st,
			})
		})
	}
}
