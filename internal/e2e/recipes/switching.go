package recipes

import (
	"net/http"

	"github.com/alexedwards/scs/v2"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// notesFunc writes the application's only page, which shows the notes of one user.
type notesFunc = func(w http.ResponseWriter, userID string)

// Before is the application on scs.
func Before(manager *scs.SessionManager, users login.Options, notes notesFunc) http.Handler {
	signIn := func(r *http.Request) {
		user, err := users.Password(r.Context(), r.PostFormValue("email"), r.PostFormValue("password"))
		if err != nil {
			return
		}
		if err := manager.RenewToken(r.Context()); err != nil {
			return
		}
		manager.Put(r.Context(), "userID", user.ID)
	}

	mux := http.NewServeMux()
	mux.HandleFunc("POST /login", func(w http.ResponseWriter, r *http.Request) {
		// If this fails, the notes page sends the user back to the form.
		signIn(r)
		http.Redirect(w, r, "/notes", http.StatusSeeOther)
	})

	mux.HandleFunc("GET /notes", func(w http.ResponseWriter, r *http.Request) {
		userID := manager.GetString(r.Context(), "userID")
		if userID == "" {
			http.Redirect(w, r, "/login", http.StatusSeeOther)
			return
		}
		notes(w, userID)
	})

	return manager.LoadAndSave(mux)
}

// After is the same application on sessiongate. The Manager's LoginURL must be "/login".
func After(sessions *middleware.Manager, users login.Options, notes notesFunc) (http.Handler, error) {
	flow, err := login.New(sessions, users)
	if err != nil {
		return nil, err
	}

	showNotes := http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if userID, ok := middleware.IdentityID(r.Context()); ok {
			notes(w, userID)
		}
	})

	mux := http.NewServeMux()
	mux.Handle("/login", flow.Browser())
	mux.Handle("GET /notes", sessions.RequireActive(showNotes))

	return http.NewCrossOriginProtection().Handler(sessions.Load(mux)), nil
}
