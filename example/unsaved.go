package main

import (
	"net/http"
	"net/url"

	"github.com/sessiongate/sessiongate/middleware"
)

// A browser does not send a refused form again after the login page, so the user has to be told that
// it was not saved. A flash tells them at the prompt. The session keeps the same notice for the form's
// own page, because that is where they can act on it.

// unsavedNotices holds a notice for each page whose form was refused, by the page's path and query.
type unsavedNotices map[string]string

// handleRefusal implements [middleware.Config.ErrorHandler].
func (a *app) handleRefusal(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
	redirectsBrowser := refusal.Browser && refusal.RedirectURL != ""
	if redirectsBrowser && r.Method == http.MethodPost {
		a.noteUnsaved(w, r)
	}

	refusal.ServeHTTP(w, r)
}

// noteUnsaved leaves the notices for a form that has been refused.
func (a *app) noteUnsaved(w http.ResponseWriter, r *http.Request) {
	// This may be the second request of a double click, whose first one ended the session.
	if _, signedIn := middleware.IdentityID(r.Context()); !signedIn {
		a.flash(w, r, flashProblem, "Your session has ended. Sign in, and check whether your change was saved.")
		return
	}

	notice := "Your change was not saved, because we had to check that it is you. Please send it again."
	if hasFile(w, r) {
		notice += " The file that you chose was not kept, so choose it again."
	}
	a.flash(w, r, flashProblem, notice)

	page, err := url.ParseRequestURI(r.Referer())
	if err != nil {
		return
	}

	err = a.unsaved.Update(w, r, func(notices *unsavedNotices) error {
		if *notices == nil {
			*notices = unsavedNotices{}
		}

		(*notices)[page.RequestURI()] = notice
		return nil
	})
	if err != nil {
		a.log.WarnContext(r.Context(), "the notice of an unsaved form was not kept", "error", err)
	}
}

// hasFile reports whether a refused form has a file, which a draft cannot keep. It uses up the body.
func hasFile(w http.ResponseWriter, r *http.Request) bool {
	r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
	parts, err := r.MultipartReader()
	if err != nil {
		return false
	}

	for {
		part, err := parts.NextPart()
		if err != nil {
			return false
		}
		if part.FileName() != "" {
			return true
		}
	}
}

// showUnsaved puts the notice for the requested page, if there is one, on that page. It does so once.
func (a *app) showUnsaved(w http.ResponseWriter, r *http.Request) error {
	notices, _, err := a.unsaved.Get(r)
	if err != nil {
		return err
	}

	page := r.URL.RequestURI()
	notice, isUnsaved := notices[page]
	if !isUnsaved {
		return nil
	}

	a.flash(w, r, flashProblem, notice)
	return a.unsaved.Update(w, r, func(notices *unsavedNotices) error {
		delete(*notices, page)
		return nil
	})
}
