package main

import (
	"bytes"
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/middleware"
)

//go:embed templates static
var assets embed.FS

var templates = template.Must(template.ParseFS(assets, "templates/*.html"))

// These are the kinds of flash message. Each is also the name of a CSS class.
const (
	flashNotice  = "notice"
	flashProblem = "problem"
)

// A pageView is the data of one page. Each template expects its own type, such as [accountView].
type pageView = any

// templateData is what every template receives.
type templateData struct {
	View      pageView
	SignedIn  bool
	Outage    bool   // The store is down, so nobody can tell whether the user is signed in.
	Problem   string // It is shown in a banner, unless it is empty.
	FormID    string // It is the value of the form_id field; see forms.go.
	UserToken string // It is the value of the sg_user field, which the policy SameUser checks.
	Flashes   []middleware.Flash
}

// wantsHTML reports whether r comes from a browser that expects a page, and not from an API client.
func wantsHTML(r *http.Request) bool {
	hasSessionToken := r.Header.Get("X-Session-Token") != ""
	hasBearer := strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ")
	if hasSessionToken || hasBearer {
		return false
	}

	isNavigation := r.Header.Get("Sec-Fetch-Mode") == "navigate"
	return isNavigation || strings.HasPrefix(r.Header.Get("Accept"), "text/html")
}

// show responds to a browser with the named page, and to an API client with the view as JSON.
func (a *app) show(w http.ResponseWriter, r *http.Request, name string, view pageView) error {
	return a.showProblem(w, r, name, view, nil)
}

// showProblem is like [app.show], but also reports problem if that is not nil. A browser sees the
// problem on the page. For an API client it is returned, so that [app.handle] responds with it.
func (a *app) showProblem(
	w http.ResponseWriter, r *http.Request, name string, view pageView, problem error,
) error {
	if wantsHTML(r) {
		return a.render(w, r, name, view, problem)
	}

	if problem != nil {
		return problem
	}
	return writeJSON(w, http.StatusOK, view)
}

// render writes the named page. If problem is a [userError], the page shows its text and has its
// status. Any other problem is returned, and nothing is written.
func (a *app) render(w http.ResponseWriter, r *http.Request, name string, view pageView, problem error) error {
	status := http.StatusOK
	data := templateData{View: view, FormID: rand.Text()}
	if problem != nil {
		userErr, ok := errors.AsType[userError](problem)
		if !ok {
			return problem
		}
		status = userErr.status
		data.Problem = userErr.text
	}

	_, data.SignedIn = middleware.IdentityID(r.Context())
	data.UserToken = a.sessions.UserToken(r)

	// IdentityID finds nobody during an outage too. LoginIntent tells that apart from a guest.
	if !data.SignedIn {
		_, err := a.sessions.LoginIntent(r)
		data.Outage = errors.Is(err, middleware.ErrStoreUnavailable)
	}

	// A double click may have left the same message twice.
	data.Flashes = slices.Compact(a.sessions.Flashes(w, r))

	// The page goes to a buffer first, so that an error in the template can still be reported.
	var page bytes.Buffer
	if err := templates.ExecuteTemplate(&page, name+".html", data); err != nil {
		return err
	}

	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(status)
	_, _ = page.WriteTo(w)
	return nil
}

// confirm responds to a request that has changed something. A browser is redirected to next, where
// it sees the message.
func (a *app) confirm(w http.ResponseWriter, r *http.Request, next, message string) error {
	if !wantsHTML(r) {
		return writeJSON(w, http.StatusOK, map[string]bool{"ok": true})
	}

	a.flash(w, r, flashNotice, message)
	return redirect(w, r, next)
}

// flash leaves a message for the next page that is rendered for this browser.
func (a *app) flash(w http.ResponseWriter, r *http.Request, kind, text string) {
	if err := a.sessions.AddFlash(w, r, middleware.Flash{Kind: kind, Text: text}); err != nil {
		a.log.WarnContext(r.Context(), "a message was not shown", "error", err)
	}
}

// nextPage returns where the user goes when a form is done: to the page in the return_to parameter if
// that is safe, and otherwise to their account.
func (a *app) nextPage(r *http.Request) (string, error) {
	intent, err := a.sessions.LoginIntent(r)
	if err != nil {
		return "", err
	}

	if intent.ReturnTo == "/" {
		return "/account", nil
	}
	return intent.ReturnTo, nil
}

// redirect sends the browser to target. It always returns nil, so that a handler can end with it.
func redirect(w http.ResponseWriter, r *http.Request, target string) error {
	http.Redirect(w, r, target, http.StatusSeeOther)
	return nil
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	encoded, err := json.Marshal(body)
	if err != nil {
		return err
	}

	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(encoded, '\n'))
	return nil
}
