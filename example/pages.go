package main

import (
	"io"
	"math"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// keepAliveInterval is how often an event stream sends a comment, so that proxies do not close it.
const keepAliveInterval = 20 * time.Second

func (a *app) homePage(w http.ResponseWriter, r *http.Request) error {
	return a.render(w, r, "home", demoEmail, nil)
}

// accountView is the data of the account page.
type accountView struct {
	Email           string    `json:"email"`
	AAL             store.AAL `json:"aal"`
	SudoSecondsLeft int       `json:"sudo_seconds_left"`
	HasSecondFactor bool      `json:"has_second_factor"`
}

func (a *app) accountPage(w http.ResponseWriter, r *http.Request, u user) error {
	sudoEnd := strongestFactorAt(u).Add(a.sudoMaxAge)
	sudoLeft := max(0, time.Until(sudoEnd))

	return a.show(w, r, "account", accountView{
		Email:           u.Account.Email,
		AAL:             u.Session.AAL,
		SudoSecondsLeft: int(math.Ceil(sudoLeft.Seconds())),
		HasSecondFactor: u.Account.hasSecondFactor(),
	})
}

// strongestFactorAt returns the time by which the gates for sudo mode go: when the user last completed
// their strongest factor in this session. It is zero if they have not.
func strongestFactorAt(u user) time.Time {
	if !u.Account.hasSecondFactor() {
		return u.Session.AuthenticatedAt
	}

	var latest time.Time
	for _, method := range u.Session.Methods {
		if method.Level() >= store.AAL2 && method.CompletedAt.After(latest) {
			latest = method.CompletedAt
		}
	}
	return latest
}

// ready answers a load balancer's readiness probe. The library logs why it fails.
func (a *app) ready(w http.ResponseWriter, r *http.Request) {
	if err := a.sessions.Ping(r.Context()); err != nil {
		http.Error(w, "Sessions cannot be checked.", http.StatusServiceUnavailable)
		return
	}
	w.WriteHeader(http.StatusNoContent)
}

// events serves a stream of server-sent events, whose only event says that the stream has ended.
// It runs behind Manager.Watch, which cancels the request's context when the session ends.
func (a *app) events(w http.ResponseWriter, r *http.Request) {
	// A page that was made for the browser's last user must not go on showing their account.
	if token := r.URL.Query().Get("sg_user"); token != "" && token != a.sessions.UserToken(r) {
		http.Error(w, "Someone else has signed in.", http.StatusConflict)
		return
	}

	w.Header().Set("Content-Type", "text/event-stream")

	for {
		// A line that begins with a colon is a comment, which the browser ignores.
		_, _ = io.WriteString(w, ": open\n\n")
		_ = http.NewResponseController(w).Flush()

		select {
		case <-time.After(keepAliveInterval):
		case <-r.Context().Done():
			_, _ = io.WriteString(w, "event: ended\ndata: {}\n\n")
			return
		case <-a.stopping:
			return
		}
	}
}

func (a *app) billingPage(w http.ResponseWriter, r *http.Request, u user) error {
	view := map[string]string{"email": u.Account.Email, "plan": "Free"}
	return a.show(w, r, "billing", view)
}

// passwordView is the data of the page that changes the password.
type passwordView struct {
	Email string `json:"email"`
}

func (a *app) passwordPage(w http.ResponseWriter, r *http.Request, u user) error {
	return a.show(w, r, "password", passwordView{Email: u.Account.Email})
}

// changePassword stores a new password, and ends the user's other sessions. It also serves a user who has
// forgotten the old password, and has signed in with a code.
func (a *app) changePassword(w http.ResponseWriter, r *http.Request, u user) error {
	view := passwordView{Email: u.Account.Email}

	next, err := a.nextPage(r)
	if err != nil {
		return err
	}

	password, err := readField(r, "password")
	if err != nil {
		return a.showProblem(w, r, "password", view, err)
	}

	hash, err := newPasswordHash(password)
	if err != nil {
		return a.showProblem(w, r, "password", view, err)
	}

	_, err = a.accounts.update(r.Context(), u.Account.Email, func(acct *account) error {
		acct.Password = hash
		return nil
	})
	if err != nil {
		return err
	}

	// Someone else may have signed in with the old password.
	if err := a.endOtherSessions(w, r, u); err != nil {
		return err
	}

	// The user may have guessed at the old password until the login page made them wait.
	if err := a.login.Unlock(r.Context(), u.Account.Email, u.Account.ID); err != nil {
		return err
	}

	return a.confirm(w, r, next, "Your password has been changed, and your other sessions have ended.")
}
