package memstore_test

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net/http/httptest"
	"runtime"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// countHolder returns the holder of the count with the given number.
func countHolder(number int) store.Holder {
	var h store.Holder
	binary.BigEndian.PutUint64(h.Visitor[:], uint64(number)+1)
	return h
}

// writeCount writes what the login flow does for a count of guesses: a visitor with one value.
func writeCount(st store.ValueStore, number int, keepFor time.Duration) error {
	return st.WriteValue(context.Background(), store.ValueChange{
		Holder:     countHolder(number),
		Name:       "count",
		Data:       []byte{1},
		NewVisitor: true,
		KeepUntil:  time.Now().Add(keepFor),
	})
}

func logIn(t testing.TB, m *middleware.Manager, id string) {
	r := httptest.NewRequest("POST", "/", nil)
	_, err := m.LoginToken(r, store.Identity{ID: id}, store.Method{Name: "password"})
	testapp.Must(t, err)
}

func liveHeap() int {
	// The second collection frees what the first one took out of the pools.
	runtime.GC()
	runtime.GC()

	var stats runtime.MemStats
	runtime.ReadMemStats(&stats)
	return int(stats.HeapAlloc)
}

// wantHeapNear fails the test if the live heap is more than 128 KiB larger than it was before.
func wantHeapNear(t *testing.T, before int) {
	t.Helper()
	kept := liveHeap() - before

	t.Logf("the store keeps %d KiB", kept>>10)
	if kept > 128<<10 {
		t.Error("that is more than 128 KiB")
	}
}

func TestAnExpiredFloodOfCountsLeavesNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const lasting, flood = 100, 30_000

		st := memstore.New()
		for i := range lasting {
			testapp.Must(t, writeCount(st, i, 24*time.Hour))
		}
		before := liveHeap()

		for i := range flood {
			if err := writeCount(st, lasting+i, time.Hour); err != nil {
				t.Fatal(err)
			}
		}

		// One write has to be enough, even though the flood is mixed with counts that last.
		time.Sleep(time.Hour)
		testapp.Must(t, writeCount(st, 0, time.Hour))
		wantHeapNear(t, before)

		for i := range lasting {
			_, err := st.Values(t.Context(), store.ValueQuery{Holder: countHolder(i)})
			testapp.Must(t, err)
		}
	})
}

func TestAnExpiredFloodOfSessionsLeavesNothingBehind(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := memstore.New()
		brief := sessiontest.NewManager(t, middleware.Config{Store: st, Lifespan: time.Hour})
		lasting := sessiontest.NewManager(t, middleware.Config{Store: st, Lifespan: 24 * time.Hour})

		logIn(t, lasting, "service")
		before := liveHeap()

		for i := range 2000 {
			logIn(t, brief, "service")
			logIn(t, brief, fmt.Sprint("user-", i))
		}

		time.Sleep(time.Hour)
		logIn(t, lasting, "alice")
		wantHeapNear(t, before)

		runtime.KeepAlive(st)
	})
}

// Writes and claims move a visitor's deadline in both directions, and the sweep has to follow them.
func TestAVisitorIsKeptUntilItsLatestDeadline(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		random := rand.New(rand.NewPCG(1, 2))
		st := memstore.New()
		deadlines := map[int]time.Time{}
		claimed := map[int]bool{}

		for step := range 5000 {
			time.Sleep(time.Second)
			number := random.IntN(300)
			keepFor := time.Duration(1+random.IntN(900)) * time.Second
			isKept := time.Now().Before(deadlines[number])

			if !isKept {
				_, err := st.Values(t.Context(), store.ValueQuery{Holder: countHolder(number)})
				if !errors.Is(err, store.ErrNotFound) {
					t.Fatalf("step %d: reading an expired visitor returned %v", step, err)
				}

				testapp.Must(t, writeCount(st, number, keepFor))
				deadlines[number] = time.Now().Add(keepFor)
				claimed[number] = false
				continue
			}

			if !claimed[number] {
				deadlines[number] = time.Now().Add(keepFor)
			}

			// Both calls fail if the visitor has been swept away too early.
			var err error
			if claimed[number] || random.IntN(4) == 0 {
				claim := store.Claim{Visitor: countHolder(number).Visitor, Owner: store.Owner{1}, KeepUntil: deadlines[number]}
				_, err = st.ClaimVisitor(t.Context(), claim)
				claimed[number] = true
			} else {
				change := store.ValueChange{Holder: countHolder(number), Name: "count", Data: []byte{2}, KeepUntil: deadlines[number]}
				err = st.WriteValue(t.Context(), change)
			}
			if err != nil {
				t.Fatalf("step %d: %v", step, err)
			}
		}
	})
}

// BenchmarkLoginAfterAFlood should take the same time whatever the size of the flood.
func BenchmarkLoginAfterAFlood(b *testing.B) {
	for _, flood := range []int{0, 300_000} {
		b.Run(fmt.Sprint(flood), func(b *testing.B) {
			st := memstore.New()
			m := sessiontest.NewManager(b, middleware.Config{Store: st})

			const keepFor = 2 * time.Second
			for i := range flood {
				testapp.Must(b, writeCount(st, i, keepFor))
			}
			time.Sleep(keepFor)
			testapp.Must(b, writeCount(st, 0, time.Hour))

			for i := 0; b.Loop(); i++ {
				logIn(b, m, fmt.Sprint("user-", i))
			}
		})
	}
}
