package login

import (
	"bytes"
	"crypto/rand"
	"io"
	"net/http"
	"slices"

	"github.com/sessiongate/sessiongate/internal/browser"
)

// show answers with the page. failed says why the form that was sent has failed, and may be nil.
func (s *step) show(w http.ResponseWriter, failed *failure) {
	h := w.Header()
	s.identifyBrowser(w)
	p, failed := s.page(failed)

	// A double click may have left the same flash twice.
	p.Flashes = slices.Compact(s.manager.Flashes(w, s.r))
	s.expectForm(w)

	// The page is rendered into a buffer, so that a template's error cannot leave half a page.
	var html bytes.Buffer
	if err := s.render(&html, p); err != nil {
		s.logFailure(s.r.Context(), &callbackError{option: "Render", err: err})
		http.Error(w, errUnavailable.text, errUnavailable.askToWait(h))
		return
	}

	status := http.StatusUnprocessableEntity
	switch {
	case failed == nil || failed == errNoCookies:
		status = http.StatusOK
	case failed.mustWait():
		status = failed.askToWait(h)
	}

	if browser.IsHTMX(s.r.Header) {
		// htmx would drop a response with any other status, and the message with it.
		status = http.StatusOK
		s.retargetHTMX(h)
	}

	s.setPageHeaders(h)
	w.WriteHeader(status)

	// This fails only if the client has gone, and then there is nobody to tell.
	_, _ = html.WriteTo(w)
}

func (s *step) render(html io.Writer, p Page) error {
	if s.opts.Render != nil {
		return s.opts.Render(html, s.r, p)
	}
	return pageTemplate.Execute(html, builtInPage{Page: p, r: s.r, fields: s.opts.Fields})
}

// retargetHTMX has the built-in page replace the whole body when it answers a form. By default, htmx
// would put it inside the form that was sent, and one form cannot work inside another.
func (s *step) retargetHTMX(h http.Header) {
	if s.opts.Render == nil && s.r.Method == http.MethodPost {
		h.Set("Hx-Retarget", "body")
		h.Set("Hx-Reswap", "innerHTML")
		h.Set("Hx-Reselect", "main")
	}
}

// expectForm sets the cookies by which a double click or a lost response is recognised.
func (s *step) expectForm(w http.ResponseWriter) {
	if s.intent.Session != nil {
		s.manager.ExpectReauthentication(w, s.r)
	}

	// A form that is shown again keeps its cookie, because a duplicate of this request may be using it.
	isShownAgain := s.r.Method == http.MethodPost && s.hasFormCookie()
	if !isShownAgain {
		s.formCookie.Set(w.Header(), rand.Text(), 0)
	}
}

func (s *step) hasFormCookie() bool {
	return s.formCookie.Get(s.r.Header["Cookie"]) != ""
}
