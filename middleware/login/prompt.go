package login

import (
	"html/template"
	"maps"
	"net/url"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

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
		Trust:           asked.step == stepSecondFactor && s.parts.TrustsBrowsers,
		SiteName:        s.opts.SiteName,
		LogoURL:         s.opts.LogoURL,
		StylesheetURL:   s.opts.StylesheetURL,
		Script:          template.JS(s.script),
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

	for _, m := range s.methods {
		*m.onPage(&p) = m.isOffered(s, asked)
	}
	if p.SendCode {
		s.describeSentCode(&p)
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
	return s.promptFor(account), nil
}

// promptFor returns the prompt for the request's session, whose user has this account.
func (s *step) promptFor(account Account) prompt {
	asked := prompt{level: s.intent.Ask, account: account}
	hasSecondFactor := len(account.Codes) > 0 || (account.Passkey && s.opts.Passkeys != nil)

	switch {
	case s.intent.Session == nil:
		asked.step = stepSignIn
	case asked.level == store.AAL0:
		asked.step = stepStopped
	case asked.level == store.AAL1:
		asked.step = stepConfirm
	case asked.level > store.AAL2:
		asked.step = stepHardwareKey
	case hasSecondFactor:
		asked.step = stepSecondFactor
	default:
		asked.step = stepNoSecondFactor
	}
	return asked
}

// outagePrompt is the prompt while the store cannot say who is signed in. It shows the form that was
// sent once more, if there was one. A passkey has no form to fill in again.
func (s *step) outagePrompt() prompt {
	switch {
	case s.method.level == store.AAL1 && s.intent.Refresh:
		return prompt{step: stepConfirm, level: store.AAL1}
	case s.method.level == store.AAL1:
		return prompt{step: stepSignIn, level: store.AAL1}
	case s.method.isSecondFactor():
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

	if s.intent.Session != nil && s.intent.Ask == store.AAL0 {
		return "Already signed in", ""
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
