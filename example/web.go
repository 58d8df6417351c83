package main

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"embed"
	"encoding/json"
	"errors"
	"html/template"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
)

//go:embed templates static
var assets embed.FS

var pages = template.Must(template.New("").Funcs(template.FuncMap{"device": describeDevice}).ParseFS(assets, "templates/*.html"))

// mistake is an error that the user can put right.
type mistake struct {
	status int
	text   string
}

func (m mistake) Error() string { return m.text }

// handle answers a handler's error. A refusal from the library answers for itself.
func (a *app) handle(serve func(http.ResponseWriter, *http.Request) error) http.Handler {
	return http.MaxBytesHandler(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Cache-Control", "no-store") // every page shows whether one is signed in
		if r.Method == http.MethodPost {            // a double click cancels the first copy, which must not stop halfway
			ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), 10*time.Second)
			defer cancel()
			r = r.WithContext(ctx)
		}
		err := serve(w, r)
		if err == nil {
			return
		}
		if refusal, ok := errors.AsType[*middleware.Refusal](err); ok {
			a.refused(w, r, refusal)
			return
		}
		m, ok := errors.AsType[mistake](err)
		if !ok {
			a.log.ErrorContext(r.Context(), "request failed", "path", r.URL.Path, "error", err)
			m = mistake{http.StatusServiceUnavailable, "Something went wrong. Try again in a moment."}
		}
		if wantsHTML(r) {
			_ = a.render(w, r, "problem", m.text, mistake{status: m.status})
			return
		}
		_ = writeJSON(w, m.status, map[string]apiError{"error": {m.status, http.StatusText(m.status), m.text}})
	}), 64<<10)
}

type apiError struct {
	Code    int    `json:"code"`
	Status  string `json:"status"`
	Message string `json:"message"`
}

// forUser is handle for a route behind a gate.
func (a *app) forUser(serve func(http.ResponseWriter, *http.Request, user) error) http.Handler {
	return a.handle(func(w http.ResponseWriter, r *http.Request) error {
		session, ok := middleware.SessionFrom(r.Context())
		if !ok {
			return mistake{http.StatusUnauthorized, "Your session has just ended."}
		}
		acct, err := a.accounts.of(r.Context(), session.Identity)
		if err != nil {
			return err
		}
		return serve(w, r, user{session, acct})
	})
}

func wantsHTML(r *http.Request) bool {
	hasToken := r.Header.Get("X-Session-Token") != "" || strings.HasPrefix(r.Header.Get("Authorization"), "Bearer ")
	return !hasToken && (r.Header.Get("Sec-Fetch-Mode") == "navigate" || strings.HasPrefix(r.Header.Get("Accept"), "text/html"))
}

// templateData is whatever a page's template reads.
type templateData = any

// The kinds of flash, which are also CSS classes.
const (
	notice  = "notice"
	unsaved = "problem"
)

func (a *app) flash(w http.ResponseWriter, r *http.Request, kind, text string) {
	if err := a.sessions.AddFlash(w, r, middleware.Flash{Kind: kind, Text: text}); err != nil {
		a.log.WarnContext(r.Context(), "a message was not shown", "error", err)
	}
}

// render writes a page. It shows a problem that is a mistake, and returns any other.
func (a *app) render(w http.ResponseWriter, r *http.Request, name string, view templateData, problem error) error {
	m, ok := errors.AsType[mistake](problem)
	if problem != nil && !ok {
		return problem
	}
	_, signedIn := middleware.IdentityID(r.Context())
	flashes := slices.Compact(a.sessions.Flashes(w, r)) // a double click may have left two
	var page bytes.Buffer
	err := pages.ExecuteTemplate(&page, name+".html", struct {
		View            templateData
		SignedIn        bool
		Problem, FormID string
		Flashes         []middleware.Flash
	}{view, signedIn, m.text, rand.Text(), flashes})
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(cmp.Or(m.status, http.StatusOK))
	_, _ = page.WriteTo(w)
	return nil
}

// show answers a browser with a page, and an API client with the same in JSON.
func (a *app) show(w http.ResponseWriter, r *http.Request, name string, view templateData) error {
	return a.showProblem(w, r, name, view, nil)
}

func (a *app) showProblem(w http.ResponseWriter, r *http.Request, name string, view templateData, problem error) error {
	switch {
	case wantsHTML(r):
		return a.render(w, r, name, view, problem)
	case problem != nil:
		return problem
	}
	return writeJSON(w, http.StatusOK, view)
}

// done ends a request that has changed something.
func (a *app) done(w http.ResponseWriter, r *http.Request, next, message string) error {
	if wantsHTML(r) {
		a.flash(w, r, notice, message)
		return redirect(w, r, next)
	}
	return writeJSON(w, http.StatusOK, map[string]bool{"ok": true})
}

func redirect(w http.ResponseWriter, r *http.Request, target string) error {
	http.Redirect(w, r, target, http.StatusSeeOther)
	return nil
}

func writeJSON[T any](w http.ResponseWriter, status int, body T) error {
	text, err := json.Marshal(body)
	if err != nil {
		return err
	}
	w.Header().Set("Content-Type", "application/json")
	w.WriteHeader(status)
	_, _ = w.Write(append(text, '\n'))
	return nil
}

func readJSON[T any](r *http.Request) (body T, err error) {
	if err := json.NewDecoder(r.Body).Decode(&body); err != nil {
		return body, mistake{http.StatusBadRequest, "The body is not the expected JSON: " + err.Error() + "."}
	}
	return body, nil
}

// readField reads one field of a form, or of a JSON object.
func readField(r *http.Request, name string) (string, error) {
	if !strings.HasPrefix(r.Header.Get("Content-Type"), "application/json") {
		return r.PostFormValue(name), nil
	}
	fields, err := readJSON[map[string]string](r)
	return fields[name], err
}

// describeDevice turns a user agent into a few words, such as "Firefox on Linux".
func describeDevice(userAgent string) string {
	first := func(markersAndNames ...string) string {
		for i := 0; i < len(markersAndNames); i += 2 {
			if strings.Contains(userAgent, markersAndNames[i]) {
				return markersAndNames[i+1]
			}
		}
		return ""
	}
	browser := first("Edg/", "Edge", "Firefox/", "Firefox", "Chrome/", "Chrome", "Safari/", "Safari")
	system := first("Android", "Android", "iPhone", "iPhone", "iPad", "iPad", "Windows", "Windows", "Mac OS", "macOS", "Linux", "Linux")
	if browser == "" || system == "" {
		return cmp.Or(userAgent, "Unknown device")
	}
	return browser + " on " + system
}
