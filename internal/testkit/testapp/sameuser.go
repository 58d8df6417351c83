package testapp

import (
	"io"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
)

// SameUser is the policy that asks only for the user's token.
var SameUser = middleware.Policy{SameUser: true}

// WithSameUser serves /user-token, which answers with the request's user token, and /same, which is
// Echo behind a gate with SameUser.
func (a *App) WithSameUser() *App {
	a.Mux.HandleFunc("/user-token", func(w http.ResponseWriter, r *http.Request) {
		_, _ = io.WriteString(w, a.UserToken(r))
	})
	a.Mux.Handle("/same", a.Require(SameUser)(Echo))
	return a
}

// TokenOfUser returns the user token that a page would hold for a client with these headers.
func (a *App) TokenOfUser(headers ...string) string {
	a.t.Helper()
	return a.Do("GET /user-token", headers...).Want(http.StatusOK).Body
}

// Echo answers with the request's body.
var Echo = http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		http.Error(w, err.Error(), http.StatusBadRequest)
		return
	}
	_, _ = w.Write(body)
})
