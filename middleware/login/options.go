package login

import (
	"context"
	"errors"
	"fmt"
	"html/template"
	"io"
	"net/http"
	"net/url"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// Options are the application's part of the flow. Its functions may be called concurrently.
//
// Each function that takes a context has 30 seconds, after which that context ends. The time that the
// callback Before takes counts toward the 30 seconds of the check that follows it.
//
// Once the check of a secret has begun, it is not cancelled when the client hangs up. If a function
// returns an error other than [ErrWrong] or a [Problem], the error is logged and the user gets a 503.
type Options struct {
	// Password returns the identity that these credentials belong to, or [ErrWrong]. The flow has
	// removed spaces and invisible characters from both ends of the identifier. The password is exactly
	// as the user typed it.
	// Password may be nil if users sign in only with sent codes, with passkeys or through Links.
	//
	// Guesses are counted without regard to letter case, accents and Unicode's compatibility forms.
	// Password must not take any more spellings than those for one name, or each has its own count.
	// Shortly after a RevokeAll, Password is called twice for one right password.
	Password func(ctx context.Context, identifier, password string) (store.Identity, error)

	// Account tells the page about a user who is signed in. If it is nil, no user has a second factor.
	// [middleware.Config.SecondFactorWithin] needs it.
	Account func(ctx context.Context, id store.Identity) (Account, error)

	// Code checks a second-factor code and spends it, so that it cannot be used again. It returns
	// [ErrWrong] for a wrong code. The method is one of the user's [Account.Codes].
	//
	// The flow removes spaces and hyphens from what the user typed. So if your recovery codes contain
	// any, remove them too before you compare or hash a code. Digits arrive in ASCII, whichever keyboard
	// they were typed on.
	Code func(ctx context.Context, id store.Identity, method, code string) error

	// Lookup and SendCode together turn sent codes on. A user can then sign in, or enter sudo mode, with a
	// code of eight digits that the flow makes and the application delivers. Such a code is only ever a
	// first factor.
	//
	// Lookup returns the identity that has this identifier. It returns [ErrWrong] if there is none, or if
	// that user may not have a code, such as one who must use single sign-on. The user is told nothing of
	// that, so take as long as for any other user. A [Problem] is shown to whoever asks.
	//
	// Lookup is called before a code is sent, again when it is checked, and before a prompt offers one. It
	// must not take more spellings for one name than Password may.
	Lookup func(ctx context.Context, identifier string) (store.Identity, error)

	// SendCode delivers a code. Send it to the address that you have stored for m.Identity, and never to
	// one that was typed. It must return when ctx ends, because only a few calls run at once.
	//
	// At a sign-in it runs in the background, after the request has been answered, so that the answer does
	// not reveal who has an account. Its error is then only logged. At a prompt the user waits for it,
	// and is told if it fails.
	SendCode func(ctx context.Context, m Message) error

	// Passkeys, if set, lets users sign in with a passkey. A user who has [Account.Passkey] can also use it
	// for sudo mode and as a second factor.
	Passkeys *Passkeys

	// Links lead from the page to the application's own routes, such as single sign-on, registration,
	// recovery, or enrolling a second factor.
	Links []Link

	// WrongPerAddress is how many wrong tries strangers may make in an hour from one address, at all
	// accounts together. It bounds what one client can put into the store, and how many passwords it
	// can have hashed at once. It does not apply to signed-in users at their own prompts, to known
	// browsers, or to a private or loopback address, which is probably a proxy's.
	//
	// Zero means 256 if [middleware.Config.ClientIP] is set. Otherwise it means no limit, and [New] logs
	// a warning. A negative number means no limit.
	WrongPerAddress int

	// Remember adds a "Remember me" box to the sign-in form. The flow only shows the box. To act on it,
	// read the form's field "remember" in [middleware.Config.Lifetime].
	Remember bool

	// SiteName is shown at the top of the page, and in its title.
	SiteName string

	// LogoURL is an image to show beside SiteName. StylesheetURL is loaded after the page's own styles,
	// whose colors are CSS variables. Each is a path that begins with a slash, or an http or https URL.
	LogoURL, StylesheetURL string

	// Fields returns HTML to add to the built-in form of a method, such as a CAPTCHA or a CSRF token.
	// The method of the form that signs out is "logout". The HTML is not escaped. The page runs no inline
	// script of yours, so load scripts from Origins.
	Fields func(r *http.Request, p Page, method string) template.HTML

	// Origins lists the sites from which Fields may load scripts, frames, styles and images, and to
	// which those scripts may connect. Each is like "https://captcha.example", with no path or wildcard.
	// Their scripts can read what the user types, so list only sites that you trust with that.
	Origins []string

	// Before runs before a secret is checked or a code is sent, on the page and in the API, if the limits
	// on guesses allow the try. It does not run when a passkey's challenge is made. It runs once for both
	// requests of a double click, unless the first has already failed when the second arrives. r.PostForm
	// holds the fields. For JSON, those are the object's strings and numbers, and its members that are true.
	//
	// If it returns a [Problem], the user sees that, the secret is not checked, and no try is counted.
	Before func(r *http.Request) error

	// JSON makes [Flow.Browser] answer with JSON if the request prefers it, so that a single-page app
	// can sign in with a cookie. It also lets Ory's SDKs use their browser flow.
	JSON bool

	// Render writes the page's HTML, in place of the built-in template. The flow then sends no
	// Content-Security-Policy, so the application must set one itself.
	Render func(w io.Writer, r *http.Request, p Page) error
}

// An Account is what the page needs to know about a user who is signed in.
type Account struct {
	// Identifier is the name that this user signs in with. If it is set, the prompt for sudo mode does
	// not ask for it.
	Identifier string

	// Codes lists the methods of the second factors that the user has. The page has forms for "totp"
	// and "lookup_secret". Any other method needs a [Link].
	Codes []string

	// NoPassword says that the user has no password, so the prompt for sudo mode shows no form for one.
	NoPassword bool

	// Passkey says that the user has a passkey, which the prompts then offer. If that is to count as the
	// user's second factor, [middleware.Config.AvailableAAL] must report aal2 for them.
	Passkey bool
}

// A Message is a code for [Options.SendCode] to deliver.
type Message struct {
	// Identity is the user whom the code is for, as [Options.Lookup] returned it.
	Identity store.Identity

	// Code has eight digits, and works until ExpiresAt. Never log it.
	Code      string
	ExpiresAt time.Time

	// Step is the [Page.Step] at which the code was asked for: "sign_in" or "confirm".
	Step string

	// These describe the request. Whoever sent it has chosen AcceptLanguage and UserAgent, so escape them
	// if you show them. Each is cut to 512 bytes, and has no control characters.
	AcceptLanguage, IPAddress, UserAgent string
}

// Passkeys holds the application's side of WebAuthn. The flow ties each challenge to one browser, accepts
// it once and for five minutes, and decides what an answer is worth.
type Passkeys struct {
	// Begin returns PublicKeyCredentialRequestOptions as JSON, and up to 16 KiB of state for Finish. The
	// flow encrypts the state. id is the user at a prompt, and nil if nobody is signed in.
	Begin func(ctx context.Context, id *store.Identity) (options, state []byte, err error)

	// Finish checks the browser's answer, which is a PublicKeyCredential as JSON, and returns whose passkey
	// gave it. It returns [ErrWrong] if the answer is not valid. id is the one that Begin was given.
	//
	// userVerified says that the key checked a PIN or a fingerprint for this answer. It is then a method
	// "passkey" at aal2. Otherwise it is only a second factor, "webauthn", after another first factor.
	Finish func(ctx context.Context, id *store.Identity, state, answer []byte) (who store.Identity, userVerified bool, err error)
}

// A Link leads from the login page to one of the application's routes. The flow adds the parameters
// return_to, aal and refresh to its URL.
type Link struct {
	Text, URL string

	// For is the assurance level of the prompts that show the link. Zero stands for AAL1.
	For store.AAL

	// Step, if set, is the only [Page.Step] that shows the link, whatever For says. For example, a link
	// to register belongs to "sign_in", and one to enrol a second factor belongs to "no_second_factor".
	Step string
}

// A Problem is an error whose text is shown to the user, such as "Confirm your e-mail address first."
// It counts as a wrong try, unless [Options.Before] returns it.
type Problem string

// Error returns the problem's text.
func (p Problem) Error() string {
	return string(p)
}

// ErrWrong is what a callback returns if a secret is wrong, or if there is no such user.
var ErrWrong = errors.New("login: the credentials are wrong")

// check returns an error that names the option that is wrong.
func (o *Options) check() error {
	switch {
	case (o.Lookup == nil) != (o.SendCode == nil):
		return errors.New("Options.Lookup and Options.SendCode must be set together")
	case o.Passkeys != nil && (o.Passkeys.Begin == nil || o.Passkeys.Finish == nil):
		return errors.New("Options.Passkeys needs both Begin and Finish")
	case o.Password == nil && o.SendCode == nil && o.Passkeys == nil && len(o.Links) == 0:
		return errors.New("Options needs Password or Links, or else SendCode or Passkeys, or nobody could sign in")
	}

	for i, link := range o.Links {
		if err := link.check(); err != nil {
			return fmt.Errorf("Options.Links[%d].%w", i, err)
		}
	}
	return nil
}

// clone returns a copy that the application cannot change afterwards.
func (o *Options) clone() Options {
	clone := *o
	clone.Links = slices.Clone(o.Links)
	if o.Passkeys != nil {
		clone.Passkeys = new(*o.Passkeys)
	}
	return clone
}

// check returns an error that begins with the name of the field that is wrong.
func (l Link) check() error {
	switch {
	case l.Text == "":
		return errors.New("Text is empty")
	case !isLinkURL(l.URL):
		return errors.New("URL is not a path, or an http or https URL, with a well-formed query")
	case l.For < store.AAL0 || l.For > store.AAL3:
		return errors.New("For is not aal1 to aal3")
	case l.Step != "" && !slices.Contains(steps, l.Step):
		return fmt.Errorf("Step is %q, which is not one of %q", l.Step, steps)
	}
	return nil
}

func isLinkURL(raw string) bool {
	u, err := url.Parse(raw)
	if err != nil || raw == "" {
		return false
	}
	if _, err := url.ParseQuery(u.RawQuery); err != nil {
		return false
	}
	return u.Scheme == "" || u.Scheme == "http" || u.Scheme == "https"
}
