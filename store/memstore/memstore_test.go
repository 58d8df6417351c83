package memstore_test

import (
	"fmt"
	"net/http"
	"net/http/httptest"
	"runtime"
	"testing"
	"testing/synctest"
	"time"
	"weak"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/sessiontest"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
	"github.com/sessiongate/sessiongate/store/storetest"
)

func TestConformance(t *testing.T) {
	t.Parallel()
	storetest.Run(t, func(*testing.T) store.Store { return memstore.New() })
}

func TestValueConformance(t *testing.T) {
	t.Parallel()
	storetest.RunValues(t, func(*testing.T) store.ValueStore { return memstore.New() })
}

// Each sign-in leaves a count of guesses that expires after 30 seconds. The next sign-in needs its
// place, however many other counts there are.
func TestAnExpiredCountDoesNotBlockTheNextSignIn(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		users := new(testapp.Directory)
		a := testapp.NewInBubble(t, middleware.Config{Store: memstore.New()}).WithLogin(users.Options())

		for i := range 1000 {
			a.SendPassword("", fmt.Sprint("user-", i), "wrong").Want(http.StatusUnprocessableEntity)
		}

		const signIns = 50
		statuses := map[int]int{}
		for range signIns {
			statuses[a.SendPassword("", "alice", "right").Status]++
			time.Sleep(40 * time.Second)
		}

		if statuses[http.StatusSeeOther] != signIns {
			t.Errorf("the right password got the statuses %v, want %d redirects", statuses, signIns)
		}
	})
}

func TestExpiredSessionsAreFreed(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		st := memstore.New()
		m := sessiontest.NewManager(t, middleware.Config{Store: st, Lifespan: time.Hour})
		login := func(id string) weak.Pointer[store.Record] {
			grant, err := m.LoginToken(httptest.NewRequest("POST", "/", nil), store.Identity{ID: id}, store.Method{Name: "password"})
			testapp.Must(t, err)
			record, err := st.Find(t.Context(), store.Query{ID: grant.Session.ID})
			testapp.Must(t, err)
			return weak.Make(record)
		}
		expired := login("alice")
		time.Sleep(time.Hour)
		live := login("bob")
		runtime.GC()
		if expired.Value() != nil || live.Value() == nil {
			t.Errorf("expired record held: %t, live record held: %t", expired.Value() != nil, live.Value() != nil)
		}
		runtime.KeepAlive(st)
	})
}
