package login

import (
	"bytes"
	"crypto/rand"
	"crypto/sha256"
	_ "embed" // The built-in page is embedded.
	"encoding/base64"
	"html/template"
	"io"
	"net/http"
	"slices"
)

var (
	//go:embed page.html
	pageHTML string

	//go:embed page.css
	pageCSS string
)

var pageTemplate = template.Must(template.New("").Funcs(template.FuncMap{
	"style": func() template.CSS { return template.CSS(pageCSS) },
}).Parse(pageHTML))

// pagePolicy is the built-in page's Content-Security-Policy. It has no form-action, because browsers
// also apply that to the redirect after the POST, which may lead to another allowed site.
var pagePolicy = "default-src 'none'; style-src " + hashSource(pageCSS) +
	"; img-src data:; base-uri 'none'; frame-ancestors 'none'"

// hashSource returns the source expression that allows one inline style or script.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// show answers with the page. failed says why the form that was sent has failed, and may be nil.
func (s *step) show(w http.ResponseWriter, failed *failure) {
	h := w.Header()
	p, failed := s.page(failed)

	status := http.StatusOK
	if failed != nil {
		status = http.StatusUnprocessableEntity
	}
	if failed != nil && failed.mustWait() {
		status = failed.askToWait(h)
	}

	// A double click may have left the same flash twice.
	p.Flashes = slices.Compact(s.manager.Flashes(w, s.r))

	s.manager.ExpectReauthentication(w, s.r)
	s.setFormCookie(h)

	// The page is rendered into a buffer, so that a template's error cannot leave half a page.
	var html bytes.Buffer
	if err := s.render(&html, h, p); err != nil {
		s.logFailure(s.r.Context(), &callbackError{option: "Render", err: err})
		http.Error(w, errUnavailable.text, errUnavailable.askToWait(h))
		return
	}

	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("X-Content-Type-Options", "nosniff")
	if h.Get("X-Frame-Options") == "" {
		h.Set("X-Frame-Options", "DENY")
	}
	w.WriteHeader(status)

	// This fails only if the client has gone, and then there is nobody to tell.
	_, _ = html.WriteTo(w)
}

// setFormCookie gives the form a new random cookie, by which duplicate requests are recognised.
func (s *step) setFormCookie(h http.Header) {
	// A form that is shown again keeps its cookie, because a duplicate of this request may be using it.
	isShownAgain := s.r.Method == http.MethodPost && s.formCookie.Get(s.r.Header["Cookie"]) != ""
	if !isShownAgain {
		s.formCookie.Set(h, rand.Text(), 0)
	}
}

// render writes the page's HTML. For the built-in page, it also sets the headers that go with it.
func (s *step) render(html io.Writer, h http.Header, p Page) error {
	if s.opts.Render != nil {
		return s.opts.Render(html, s.r, p)
	}

	h.Set("Content-Security-Policy", pagePolicy)

	// With "no-referrer", the form would be sent with an Origin of null, and fail the origin check.
	h.Set("Referrer-Policy", "same-origin")

	return pageTemplate.Execute(html, p)
}
