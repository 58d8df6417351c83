package login

import (
	"html/template"
	"maps"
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
	//	"stopped"          The store or Options.Account has failed, so there is nothing to ask for.
	//	                   Link to Action, so that the user can try again.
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
	//	"ended"       The session ended, or the user signed out, after the form was shown.
	//	"no_cookies"  The secret was right, but the browser has not kept the session's cookie.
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

	// Action is the URL that the forms post to. It is just a query, unless a library such as htmx has
	// made the request.
	//
	// A form that is sent to Action loses the fragment of the page that the user is to return to. To keep
	// it, leave out the form's action if Action begins with "?", and put the parameters "return_to",
	// "refresh", "aal" and "epoch" of Action into hidden fields.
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

	// SiteName, LogoURL and StylesheetURL are the [Options] of those names.
	SiteName, LogoURL, StylesheetURL string

	// Pending says that the user has given a first factor, and is not signed in until they give a second.
	Pending bool

	// Logout asks for a form with the method "logout" and no other field. It signs the user out, so that
	// they can use another account.
	Logout bool

	// CancelURL, if set, is where a link that cancels the prompt should lead.
	CancelURL string

	// Script belongs in a script element after the forms. The page works without it. It keeps Reload from
	// sending a secret again, and it makes each button like this one show and hide a password:
	//
	//	<button type="button" data-reveals="the field's id" aria-pressed="false" hidden>Show password</button>
	Script template.JS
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

var steps = []string{stepSignIn, stepConfirm, stepSecondFactor, stepNoSecondFactor, stepHardwareKey, stepStopped}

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
		Links:           s.linksFor(asked, params),
		Identifier:      s.identifierToShow(asked.account),
		IdentifierFixed: asked.account.Identifier != "",
		Password:        asked.level == store.AAL1 && s.opts.Password != nil,
		SiteName:        s.opts.SiteName,
		LogoURL:         s.opts.LogoURL,
		StylesheetURL:   s.opts.StylesheetURL,
		Script:          template.JS(pageScript),
	}
	p.Title, p.Why = s.headingOf(asked.step)

	if asked.step == stepSignIn {
		p.Remember = s.opts.Remember
		p.Remembered = s.r.PostForm.Get("remember") != ""
	}

	// A pending user has nothing to go back to, so signing out is their only way out.
	if asked.step != stepSignIn && (s.intent.Session != nil || s.isSessionUnknown) {
		p.Logout = true
		p.Pending = s.intent.Pending
	}
	if p.Logout && !p.Pending {
		p.CancelURL = s.parts.LoginPage.ReturnTo(s.r, "")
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
	if s.isSessionUnknown {
		return s.outagePrompt(), nil
	}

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

// outagePrompt is the prompt while the store cannot say who is signed in. It shows the form that was
// sent once more, if there was one.
func (s *step) outagePrompt() prompt {
	switch {
	case s.method.level == store.AAL1 && s.intent.Refresh:
		return prompt{step: stepConfirm, level: store.AAL1}
	case s.method.level == store.AAL1:
		return prompt{step: stepSignIn, level: store.AAL1}
	case s.method.level == store.AAL2:
		return prompt{step: stepSecondFactor, level: store.AAL2, account: Account{Codes: []string{s.method.name}}}
	}
	return prompt{step: stepStopped}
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
	return "Something went wrong", ""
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

// linksFor returns the links for a prompt, with the flow's parameters added.
func (f *Flow) linksFor(asked prompt, params url.Values) []Link {
	var links []Link
	for _, link := range f.opts.Links {
		if !link.belongsTo(asked) {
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

func (l Link) belongsTo(asked prompt) bool {
	if l.Step != "" {
		return l.Step == asked.step
	}
	return max(l.For, store.AAL1) == asked.level
}
