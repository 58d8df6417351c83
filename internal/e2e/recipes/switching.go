package recipes

import (
	"net/http"

	"github.com/alexedwards/scs/v2"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// Before is the application on scs.
func Before(manager *scs.SessionManager, users login.Options, notes func(http.ResponseWriter, string)) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		user, err := users.Password(r.Context(), r.PostFormValue("email"), r.PostFormValue("password"))
		if err == nil && manager.RenewToken(r.Context()) == nil {
			manager.Put(r.Context(), "userID", user.ID)
		}
		http.Redirect(w, r, "/notes", http.StatusSeeOther)
	})
	mux.HandleFunc("GET /notes", func(w http.ResponseWriter, r *http.Request) {
		if id := manager.GetString(r.Context(), "userID"); id != "" {
			notes(w, id)
		} else {
			http.Redirect(w, r, "/login", http.StatusSeeOther)
		}
	})
	return manager.LoadAndSave(mux)
}

// After is the same on a Manager whose LoginURL is "/login".
func After(sessions *middleware.Manager, users login.Options, notes func(http.ResponseWriter, string)) (http.Handler, error) {
	flow, err := login.New(sessions, users)
	if err != nil {
		return nil, err
	}
	mux := http.NewServeMux()
	mux.Handle("/login", flow.Browser())
	mux.Handle("GET /notes", sessions.RequireActive(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if id, ok := middleware.IdentityID(r.Context()); ok {
			notes(w, id)
		}
	})))
	return http.NewCrossOriginProtection().Handler(sessions.Load(mux)), nil
}
