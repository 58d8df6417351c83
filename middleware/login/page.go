package login

import (
	"cmp"
	"maps"
	"net/http"
	"net/url"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A Page holds all that a template needs to draw the login page. Each of its forms posts to Action,
// with a field named "method" and the fields that are named below. Later releases may add fields,
// steps and failures.
type Page struct {
	// Step says why the page is shown:
	//
	//	"sign_in"          Nobody is signed in.
	//	"confirm"          Sudo mode: the signed-in user is to give a first factor again.
	//	"second_factor"    The user is to give a second factor: to finish signing in, for a step-up,
	//	                   or for sudo mode.
	//	"no_second_factor" A second factor is needed, but the user has none.
	//	"hardware_key"     The route needs aal3, which only a link can lead to.
	//	"stopped"          Options.Account has failed, so there is nothing to ask for.
	Step string

	// Title and Why describe the step in English.
	Title, Why string

	// Failure is empty, or says why the form that was sent did not succeed:
	//
	//	"wrong"       The secret is wrong, or there is no such user.
	//	"problem"     A callback returned a [Problem], whose text is in Message.
	//	"inactive"    The identity is not active.
	//	"empty"       A required field was left blank.
	//	"throttled"   There have been too many tries. See RetryAfter.
	//	"locked"      There have been too many wrong authenticator codes in a row.
	//	"expired"     All the user's other sessions were revoked while the code was being checked.
	//	"ended"       The session ended while the form was open.
	//	"not_offered" The method cannot be used at this step.
	//	"unavailable" The store or a callback has failed.
	Failure string

	// Message describes the failure in English.
	Message string

	// Method is the method of the form that failed.
	Method string

	// RetryAfter is how long the user must wait before trying again. It is rounded up to a multiple
	// of a second.
	RetryAfter time.Duration

	// Action is the URL that the forms post to. It is relative to the page's own URL.
	Action string

	// Password asks for a form with the method "password" and the fields "identifier" and "password".
	Password bool

	// Identifier is the name that the user has typed, or the name of the user who is signed in.
	Identifier string

	// IdentifierFixed says that Identifier names the signed-in user, so its field can be read-only.
	IdentifierFixed bool

	// Remember asks for a checkbox named "remember" in the password form. Remembered says that the
	// user had ticked it in the form that failed.
	Remember, Remembered bool

	// TOTP asks for a form with the method "totp" and the field "totp_code".
	TOTP bool

	// LookupSecret asks for a form for a recovery code, with the method "lookup_secret" and a field
	// of the same name.
	LookupSecret bool

	// Links are the links for this step. Their URLs already have the flow's parameters.
	Links []Link

	// Flashes are the messages that were waiting for this browser. The page must show them, because
	// they have now been removed.
	Flashes []middleware.Flash
}

// These are the values of [Page.Step].
const (
	stepSignIn         = "sign_in"
	stepConfirm        = "confirm"
	stepSecondFactor   = "second_factor"
	stepNoSecondFactor = "no_second_factor"
	stepHardwareKey    = "hardware_key"
	stepStopped        = "stopped"
)

// A prompt is what the page asks of the user. It has nothing to do with the Manager's prompt cookie.
type prompt struct {
	step    string
	level   store.AAL // the level of the methods and links to offer; AAL0 offers none
	account Account   // the signed-in user whom the page addresses, if any
}

// page describes the page to show. failed says why the form that was sent has failed, and is nil if
// none was sent. page also returns the failure that it shows, which may be one of its own.
func (s *step) page(failed *failure) (Page, *failure) {
	asked, err := s.choosePrompt()
	if err != nil {
		asked = prompt{step: stepStopped}
		failed = s.explain(s.r.Context(), err)
	}

	params := s.flowParams()
	p := Page{
		Step:            asked.step,
		Action:          s.actionURL(params),
		Links:           s.linksFor(asked.level, params),
		Identifier:      s.identifierToShow(asked.account),
		IdentifierFixed: asked.account.Identifier != "",
		Password:        asked.level == store.AAL1 && s.opts.Password != nil,
	}
	p.Title, p.Why = s.headingOf(asked.step)

	if asked.step == stepSignIn {
		p.Remember = s.opts.Remember
		p.Remembered = s.r.PostForm.Get("remember") != ""
	}

	for _, m := range methods {
		if m.isSecondFactor() {
			*m.onPage(&p) = asked.step == stepSecondFactor && s.offersCode(asked.account, m.name)
		}
	}

	if failed != nil {
		p.Failure = failed.kind
		p.Message = failed.text
		p.Method = s.method.name
		p.RetryAfter = failed.retryAfter
	}
	return p, failed
}

func (s *step) choosePrompt() (prompt, error) {
	account, err := s.account()
	if s.intent.Session == nil || s.isOldSignInForm(account) {
		return prompt{step: stepSignIn, level: store.AAL1}, nil
	}
	if err != nil {
		return prompt{}, err
	}

	asked := prompt{level: s.intent.Ask, account: account}
	switch {
	case asked.level <= store.AAL1:
		asked.step = stepConfirm
	case asked.level > store.AAL2:
		asked.step = stepHardwareKey
	case len(account.Codes) == 0:
		asked.step = stepNoSecondFactor
	default:
		asked.step = stepSecondFactor
	}
	return asked, nil
}

// isOldSignInForm reports whether the request is a sign-in form that was opened before the browser's
// session began, in another tab. If such a form fails, the user expects to see it again.
func (s *step) isOldSignInForm(account Account) bool {
	if s.method.name != store.MethodPassword || s.opts.Password == nil {
		return false
	}

	// The page would not have asked this session for a password.
	if s.intent.Ask != store.AAL1 {
		return true
	}

	bothAreNamed := s.identifier != "" && account.Identifier != ""
	return bothAreNamed && guesses.FoldIdentifier(s.identifier) != guesses.FoldIdentifier(account.Identifier)
}

// headingOf returns the words for a value of Page.Step.
func (s *step) headingOf(pageStep string) (title, why string) {
	switch pageStep {
	case stepSignIn:
		return "Sign in", "Sign in to your account to continue."
	case stepConfirm:
		return "Confirm it’s you", "What you are about to do needs a recent sign-in."
	case stepHardwareKey:
		return "A hardware key is needed", "That page needs a hardware security key."
	case stepNoSecondFactor:
		return "A second factor is needed", "That page needs a second factor, and your account has none yet."
	case stepSecondFactor:
		if s.intent.Pending {
			return "Second factor", "Enter your second factor to finish signing in."
		}
		if s.intent.Refresh {
			return "Second factor", "What you are about to do needs a recent use of your second factor."
		}
		return "Second factor", "That page needs your second factor as well as your sign-in."
	}
	return "Sign in", ""
}

// identifierToShow returns the signed-in user's name, or else the name that was typed into the form.
func (s *step) identifierToShow(account Account) string {
	if account.Identifier != "" {
		return account.Identifier
	}
	if s.method.isSecondFactor() || len(s.identifier) > maxIdentifierBytes {
		return ""
	}
	return s.identifier
}

// flowParams returns the parameters that the next request needs in order to go on with the flow.
func (s *step) flowParams() url.Values {
	params := url.Values{"return_to": {s.intent.ReturnTo}}
	if s.intent.Refresh {
		params.Set("refresh", "true")
	}
	if level := requestedLevel(s.r); level > store.AAL1 {
		params.Set("aal", level.String())
	}
	return params
}

// requestedLevel returns the request's parameter aal, or AAL0 if that is missing or malformed.
func requestedLevel(r *http.Request) store.AAL {
	text := cmp.Or(r.URL.Query().Get("aal"), r.PostForm.Get("aal"))

	var level store.AAL
	_ = level.UnmarshalText([]byte(text))
	return level
}

// actionURL keeps any parameters of the application's own, such as a language, beside the flow's.
func (s *step) actionURL(params url.Values) string {
	query := s.r.URL.Query()
	maps.Copy(query, params)
	return "?" + query.Encode()
}

// linksFor returns the links for a prompt of the given level, with the flow's parameters added.
func (f *Flow) linksFor(level store.AAL, params url.Values) []Link {
	var links []Link
	for _, link := range f.opts.Links {
		if max(link.For, store.AAL1) != level {
			continue
		}

		// New has checked that the URL parses. Its own parameters win over the flow's.
		u, _ := url.Parse(link.URL)
		query := maps.Clone(params)
		maps.Copy(query, u.Query())
		u.RawQuery = query.Encode()

		link.URL = u.String()
		links = append(links, link)
	}
	return links
}
