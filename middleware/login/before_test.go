package login_test

import (
	"errors"
	"net/http"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/login"
)

func TestBeforeRunsBetweenTheLimitsAndTheCheck(t *testing.T) {
	var calls int
	var verdict error
	a, users := startWith(t, config{}, func(o *login.Options) {
		o.Before = func(*http.Request) error {
			calls++
			return verdict
		}
	})
	form := a.OpenForm("", "")

	verdict = login.Problem("Solve the puzzle.")
	for range 9 {
		a.SendPassword("", "alice", "right", form).Want(422, "Solve the puzzle.")
		a.APIPassword("", "alice", "right").Want(401, "login_problem", "Solve the puzzle.")
	}
	for _, verdict = range []error{errors.New("the provider is down"), login.ErrWrong} {
		wantNot(t, a.SendPassword("", "alice", "right", form).Want(503).Body, "provider")
	}
	wantChecks(t, users, 0)

	verdict, calls = nil, 0
	for range 8 {
		a.SendPassword("", "alice", "wrong", form).Want(422, "is wrong")
	}
	a.SendPassword("", "alice", "right", form).Want(429)
	a.SendPassword("", "bob", "", form).Want(422)
	a.Do("POST "+page+" method=logout", testapp.Form).Want(303)
	if calls != 8 {
		t.Errorf("Before ran %d times, want 8", calls)
	}
}

func TestBeforeSeesTheMembersOfJSON(t *testing.T) {
	var got string
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.JSON = true
		o.Before = func(r *http.Request) error {
			got = r.PostForm.Encode() + " " + r.FormValue("s")
			return nil
		}
	})

	const body = ` {"method":"password","identifier":"a","password":"right","s":"\u00e4","n": -1.50,"t":true,"f":false,"z":null,"o":{"x":1},"l":["x"]}`
	for _, target := range []string{testapp.LoginAPI, page} {
		got = ""
		a.Do("POST "+target+body, testapp.JSON).Want(200)
		if got != "identifier=a&method=password&n=-1.50&password=right&s=%C3%A4&t=true ä" {
			t.Errorf("at %s, Before saw %s", target, got)
		}
	}
}

func TestBeforeRunsOnceForADoubleClick(t *testing.T) {
	for _, c := range []struct {
		password string
		verdict  error
		status   int
		text     string
	}{
		{"right", nil, 303, ""},
		{"wrong", nil, 422, "is wrong"},
		{"right", login.Problem("Solve the puzzle."), 422, "Solve the puzzle."},
	} {
		synctest.Test(t, func(t *testing.T) {
			var calls atomic.Int32
			opts := new(testapp.Directory).Options()
			opts.Before = func(*http.Request) error {
				calls.Add(1)
				time.Sleep(time.Second)
				return c.verdict
			}

			a := testapp.NewInBubble(t, config{}).WithLogin(opts)
			form := a.OpenForm("", "")
			testapp.InParallel(2, func(i int) {
				time.Sleep(time.Duration(i) * 100 * time.Millisecond)
				a.SendPassword("", "alice", c.password, form).Want(c.status, c.text)
			})
			if calls.Load() != 1 {
				t.Errorf("with %q and %v, Before ran %d times", c.password, c.verdict, calls.Load())
			}
		})
	}
}

func TestBeforeRunsOnceIfTheFirstClicksCookieHasArrived(t *testing.T) {
	var calls int
	a, _ := startWith(t, config{}, func(o *login.Options) {
		o.Before = func(*http.Request) error {
			calls++
			return nil
		}
	})

	// The next page is slow to load, so the form is still there for the second click.
	cookies := a.OpenForm("", "")
	for range 2 {
		cookies = a.SendPassword("", "alice", "right", cookies).Want(303).Keep(cookies)
	}

	a.Do("GET /active", cookies).Want(200, "alice")
	if calls != 1 {
		t.Errorf("Before ran %d times", calls)
	}
}
