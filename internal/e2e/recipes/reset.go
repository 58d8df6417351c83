package recipes

import (
	"context"
	"html/template"
	"net/http"
	"time"
	"unicode/utf8"

	"golang.org/x/crypto/bcrypt"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
)

// Reset serves the page at which a user chooses a new password, whether or not they know the old one.
type Reset struct {
	Sessions *middleware.Manager
	Flow     *login.Flow
	Users    Users
}

// Mount adds the routes to mux. Give the login page a link to /forgot.
func (p Reset) Mount(mux *http.ServeMux) {
	// The gate asks for a recent sign-in, and for the second factor if the user has one.
	gate := p.Sessions.Require(middleware.Policy{HighestAvailable: true, MaxAge: 5 * time.Minute, SameUser: true})

	mux.Handle("GET /forgot", handler(p.explain))
	mux.Handle("GET /password", gate(handler(p.showForm)))
	mux.Handle("POST /password", gate(handler(p.setPassword)))
}

func (p Reset) explain(w http.ResponseWriter, r *http.Request) error {
	hint := middleware.Flash{Text: "We will send you a code to sign in with. You can then choose a new password."}
	if err := p.Sessions.AddFlash(w, r, hint); err != nil {
		return err
	}

	// With method=code, the login page asks for the address first, and not for the password.
	http.Redirect(w, r, "/self-service/login/browser?method=code&return_to=/password", http.StatusSeeOther)
	return nil
}

var passwordForm = template.Must(template.New("").Parse(`<!doctype html><title>New password</title>
<form method="post">
  <input type="hidden" name="sg_user" value="{{.}}">
  <label>New password <input name="password" type="password" autocomplete="new-password" minlength="15" required></label>
  <button>Save</button>
</form>`))

func (p Reset) showForm(w http.ResponseWriter, r *http.Request) error {
	return passwordForm.Execute(w, p.Sessions.UserToken(r))
}

func (p Reset) setPassword(w http.ResponseWriter, r *http.Request) error {
	// The steps below must not stop halfway if the browser hangs up.
	ctx := context.WithoutCancel(r.Context())

	session, ok := middleware.SessionFrom(ctx)
	if !ok {
		return login.Problem("Your session has ended. Start again.")
	}
	userID := session.Identity.ID

	password := r.PostFormValue("password")
	if utf8.RuneCountInString(password) < 15 || len(password) > 72 {
		return login.Problem("Choose a password of at least 15 characters and at most 72 bytes.")
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	if err != nil {
		return err
	}

	// The new password is stored first, or the old one could start a session after RevokeAll.
	const update = `UPDATE users SET password_hash = $1 WHERE id = $2 RETURNING email`
	var email string
	if err := p.Users.DB.QueryRowContext(ctx, update, hash, userID).Scan(&email); err != nil {
		return err
	}

	if _, err := p.Sessions.RevokeAll(ctx, userID, session.ID); err != nil {
		return err
	}

	// The user has given every factor that they have, so all wrong tries can be forgotten.
	if err := p.Flow.Unlock(ctx, email, userID); err != nil {
		return err
	}

	// This comes after RevokeAll, which would end the mark.
	if err := p.Flow.MarkKnown(w, r, email, userID); err != nil {
		return err
	}

	http.Redirect(w, r, "/", http.StatusSeeOther)
	return nil
}
