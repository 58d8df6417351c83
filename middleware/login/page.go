package login

import (
	"html/template"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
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
	//	"stopped"          There is nothing to ask for, because the store or Options.Account has failed,
	//	                   or another tab has signed in. Link to Action, so that the user can go on.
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
	//	"expired"     A code or a passkey's challenge is too old, has been used up, or is from before a
	//	              RevokeAll.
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

	// Remember asks for a checkbox named "remember" in the forms for a password, a sent code and a
	// passkey. Remembered says that the user had ticked it in the form that failed.
	Remember, Remembered bool

	// SendCode asks for a form with the method "code" and the field "identifier". It has a code sent.
	SendCode bool

	// Code says that a code has been asked for, and asks for a form with the method "code" and the field
	// "code". At a sign-in, do not claim that the code was sent, because there may be no such user.
	Code bool

	// Passkey asks for a form with the method "passkey", which needs Script. The script shows the form if
	// the browser has passkeys, and fills in its fields:
	//
	//	<form method="post" action="..." hidden>
	//	  <input type="hidden" name="method" value="passkey">
	//	  <input type="hidden" name="passkey_state">
	//	  <input type="hidden" name="passkey_login">
	//	  <p data-passkey="failed" role="alert" hidden>This is shown if the user cancels.</p>
	//	  <button>Use a passkey</button>
	//	</form>
	//	<p data-passkey="unsupported">This is hidden if the browser has passkeys.</p>
	//
	// The browser also offers its passkeys in a field that has autocomplete="username webauthn".
	Passkey bool

	// TOTP asks for a form with the method "totp" and the field "totp_code".
	TOTP bool

	// LookupSecret asks for a form for a recovery code, with the method "lookup_secret" and a field
	// of the same name.
	LookupSecret bool

	// Trust asks for a checkbox named "trust" in the forms for a second factor. If the user ticks it, the
	// flow calls [middleware.Manager.TrustBrowser].
	Trust bool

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

	// Script belongs in a script element after the forms. Only passkeys need it. It also keeps Reload
	// from sending a secret again, and makes each button like this one show and hide a password:
	//
	//	<button type="button" data-reveals="the field's id" aria-pressed="false" hidden>Show password</button>
	Script template.JS
}
