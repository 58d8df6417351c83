package login

import (
	"bytes"
	"cmp"
	"crypto/rand"
	"crypto/sha256"
	_ "embed" // for the page
	"encoding/base64"
	"html/template"
	"io"
	"maps"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Page is all that a template needs. Each form posts to Action, with a field "method" and the
// fields named below. Later releases may add fields, steps and failures.
type Page struct {
	// Step says why the page is shown:
	//
	//	"sign_in"          nobody is signed in
	//	"confirm"          sudo mode: the signed-in user is to give a first factor again
	//	"second_factor"    a step-up, or sudo mode at aal2
	//	"no_second_factor" the same, for a user who has none
	//	"hardware_key"     aal3, which only a link can lead to
	//	"stopped"          Options.Account has failed, so there is nothing to ask
	Step string
	// Title and Why say the same in English.
	Title, Why string

	// Failure is empty, or says what became of the form that was sent:
	//
	//	"wrong"       the secret, or there is no such user
	//	"problem"     Message is the text of a [Problem]
	//	"inactive"    the identity is not active
	//	"empty"       a field is
	//	"throttled"   too many tries; see RetryAfter
	//	"ended"       the session has, while the form was open
	//	"not_offered" the method is not one of this step's
	//	"unavailable" the store or a callback has failed
	Failure string
	// Message says the same in English.
	Message string
	// Method is that of the form that failed.
	Method string
	// RetryAfter is how long to wait, in whole seconds.
	RetryAfter time.Duration

	// Action is the URL to post to, relative to the page's.
	Action string
	// Password asks for the form of method "password", with the fields "identifier" and "password".
	Password bool
	// Identifier is what the user has typed, or the signed-in user's.
	Identifier string
	// IdentifierFixed says that it is the signed-in user's, so its field can be read-only.
	IdentifierFixed bool
	// Remember asks for a box "remember" in that form. Remembered says that it was ticked.
	Remember, Remembered bool
	// TOTP asks for the form of method "totp", with the field "totp_code".
	TOTP bool
	// LookupSecret asks for the form of method "lookup_secret", with a field of that name.
	LookupSecret bool

	// Links are this step's, with their parameters.
	Links []Link
	// Flashes were waiting, and are now gone.
	Flashes []middleware.Flash
}

// page describes the step. failed may be nil; the failure that is returned is the one to show.
func (s *step) page(failed *failure) (Page, *failure) {
	ctx, intent, carried := s.r.Context(), s.intent, s.carried()
	account, err := s.account(ctx, intent.Session)
	p, level := Page{Identifier: account.Identifier, IdentifierFixed: account.Identifier != ""}, intent.Ask
	if s.method == store.MethodPassword && s.opts.Password != nil && (level != store.AAL1 || !sameOrEmpty(s.identifier, account.Identifier)) {
		intent.Session, level, err = nil, store.AAL1, nil // the form is from before this session
	}
	switch {
	case err != nil:
		p.Step, p.Title = "stopped", "Sign in"
		level, failed = store.AAL0, s.explain(ctx, err)
	case intent.Session == nil:
		p = Page{Step: "sign_in", Title: "Sign in", Why: "Sign in to your account to continue."}
		p.Remember, p.Remembered = s.opts.Remember, s.r.PostForm.Get("remember") != ""
	case level <= store.AAL1:
		p.Step, p.Title, p.Why = "confirm", "Confirm it’s you", "What you are about to do needs a recent sign-in."
	case level > store.AAL2:
		p.Step, p.Title, p.Why = "hardware_key", "A hardware key is needed", "That page needs a hardware security key."
	case len(account.Codes) == 0:
		p.Step, p.Title, p.Why = "no_second_factor", "A second factor is needed", "That page needs a second factor, and your account has none yet."
	default:
		p.Step, p.Title, p.Why = "second_factor", "Second factor", "That page needs your second factor as well as your sign-in."
		p.TOTP, p.LookupSecret = s.takesCode(intent, account, store.MethodTOTP), s.takesCode(intent, account, store.MethodLookupSecret)
		if intent.Refresh {
			p.Why = "What you are about to do needs a recent use of your second factor."
		}
	}
	p.Password = level == store.AAL1 && s.opts.Password != nil
	if !p.IdentifierFixed && !s.isCode() && len(s.identifier) <= maxIdentifierBytes {
		p.Identifier = s.identifier
	}
	if failed != nil {
		p.Failure, p.Message, p.Method, p.RetryAfter = failed.kind, failed.text, s.method, failed.retryAfter
	}
	query := s.r.URL.Query()
	maps.Copy(query, carried)
	p.Action, p.Links = "?"+query.Encode(), s.links(level, carried)
	return p, failed
}

func sameOrEmpty(typed, known string) bool {
	return typed == "" || known == "" || foldIdentifier(typed) == foldIdentifier(known)
}

// carried returns the parameters that the next request needs.
func (s *step) carried() url.Values {
	carried := url.Values{"return_to": {s.intent.ReturnTo}}
	if s.intent.Refresh {
		carried.Set("refresh", "true")
	}
	if level := requestedLevel(s.r); level > store.AAL1 {
		carried.Set("aal", level.String())
	}
	return carried
}

func requestedLevel(r *http.Request) (level store.AAL) {
	_ = level.UnmarshalText([]byte(cmp.Or(r.URL.Query().Get("aal"), r.PostForm.Get("aal"))))
	return level
}

func (f *Flow) links(level store.AAL, carried url.Values) (links []Link) {
	for _, link := range f.opts.Links {
		if max(link.For, store.AAL1) == level {
			u, _ := url.Parse(link.URL) // New has checked it
			query := maps.Clone(carried)
			maps.Copy(query, u.Query())
			u.RawQuery = query.Encode()
			links = append(links, Link{link.Text, u.String(), link.For})
		}
	}
	return links
}

var (
	//go:embed page.html
	pageHTML string
	//go:embed page.css
	pageCSS string

	pageTemplate = template.Must(template.New("").Funcs(template.FuncMap{
		"style": func() template.CSS { return template.CSS(pageCSS) },
	}).Parse(pageHTML))

	// There is no form-action, which browsers also apply to the redirect to an allowed site.
	pagePolicy = "default-src 'none'; style-src 'sha256-" + base64.StdEncoding.EncodeToString(new(sha256.Sum256([]byte(pageCSS)))[:]) +
		"'; img-src data:; base-uri 'none'; frame-ancestors 'none'"
)

func renderBuiltIn(w io.Writer, _ *http.Request, p Page) error { return pageTemplate.Execute(w, p) }

// show answers with the page.
func (s *step) show(w http.ResponseWriter, failed *failure) {
	h, status, render := w.Header(), http.StatusOK, s.opts.Render
	p, failed := s.page(failed)
	if failed != nil {
		status = failed.status(h, http.StatusUnprocessableEntity)
	}
	p.Flashes = slices.Compact(s.manager.Flashes(w, s.r)) // a double click may have left two
	s.manager.ExpectReauthentication(w, s.r)
	// A form that is shown again keeps its cookie, which a twin of this request may be using.
	if s.r.Method != http.MethodPost || s.formCookie.Get(s.r.Header["Cookie"]) == "" {
		s.formCookie.Set(h, rand.Text(), 0)
	}
	if render == nil {
		render = renderBuiltIn
		h.Set("Content-Security-Policy", pagePolicy)
		h.Set("Referrer-Policy", "same-origin") // with no-referrer, the form's Origin would be null
	}
	var html bytes.Buffer
	if err := render(&html, s.r, p); err != nil {
		s.logFailure(s.r.Context(), &callbackError{option: "Render", err: err})
		http.Error(w, errUnavailable.text, errUnavailable.status(h, 0))
		return
	}
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("X-Content-Type-Options", "nosniff")
	h.Set("X-Frame-Options", cmp.Or(h.Get("X-Frame-Options"), "DENY"))
	w.WriteHeader(status)
	_, _ = html.WriteTo(w) // a client that has gone cannot be told
}
