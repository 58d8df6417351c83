package login

import (
	"context"
	"strings"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
	"github.com/sessiongate/sessiongate/store"
)

// A method is one way in which a user can prove who they are. The flow counts, checks and grants every
// method alike, and finds here what is particular to each. Only the page's HTML names the methods too.
type method struct {
	// name is the value of the form's field "method", and the method's name in the session.
	name string

	// level is AAL1 for a first factor, which can start a session. It is AAL2 for a second factor,
	// which can only be added to the request's session.
	level store.AAL

	// secretField is the form's field for the secret. Its name is the one that Kratos uses.
	secretField string

	// tidy, if set, removes from a typed secret whatever is no part of it.
	tidy func(secret string) string

	// prepare checks that the method is on offer, and that its fields are fit to be checked. It returns
	// what is being guessed, for the limits on guesses.
	prepare func(*step) (guesses.Subject, error)

	// check asks the application whose secret it is. option names the callback that it calls.
	check  func(*step, context.Context) (store.Identity, error)
	option string

	// isSpent says that checking a secret uses it up, so that it cannot be checked again.
	isSpent bool

	// wrong is what the user is told of a wrong secret, with Kratos's id for that message.
	wrong uiText

	// onPage returns the field of a Page that asks for the method's form.
	onPage func(*Page) *bool

	// inputs describe the method's form to Ory's SDKs.
	inputs []input
}

// methods lists every method, in the order in which the API describes their forms.
var methods = []method{
	{
		name:        store.MethodPassword,
		level:       store.AAL1,
		secretField: "password",
		prepare:     (*step).preparePassword,
		check:       (*step).checkPassword,
		option:      "Password",
		wrong:       errorText(4000006, "The username or the password is wrong."),
		onPage:      func(p *Page) *bool { return &p.Password },
		inputs: []input{
			{name: "identifier", kind: "text", label: labelText(1070004, "Username or e-mail address")},
			{name: "password", kind: "password", label: labelText(1070001, "Password")},
			{name: "method", kind: "submit", label: labelText(1010001, "Sign in")},
		},
	},
	{
		name:        store.MethodTOTP,
		level:       store.AAL2,
		secretField: "totp_code",
		tidy:        tidyCode,
		prepare:     (*step).prepareCode,
		check:       (*step).checkCode,
		option:      "Code",
		isSpent:     true,
		wrong:       errorText(4000008, "The code is wrong, or has been used."),
		onPage:      func(p *Page) *bool { return &p.TOTP },
		inputs: []input{
			{name: "totp_code", kind: "text", label: labelText(1010006, "Code from your authenticator app")},
			{name: "method", kind: "submit", label: labelText(1010009, "Verify")},
		},
	},
	{
		name:        store.MethodLookupSecret,
		level:       store.AAL2,
		secretField: "lookup_secret",
		tidy:        tidyCode,
		prepare:     (*step).prepareCode,
		check:       (*step).checkCode,
		option:      "Code",
		isSpent:     true,
		wrong:       errorText(4000016, "The code is wrong, or has been used."),
		onPage:      func(p *Page) *bool { return &p.LookupSecret },
		inputs: []input{
			{name: "lookup_secret", kind: "text", label: labelText(1010007, "Recovery code")},
			{name: "method", kind: "submit", label: labelText(1010010, "Use recovery code")},
		},
	},
}

func (m method) isSecondFactor() bool {
	return m.level == store.AAL2
}

func methodNamed(name string) (method, bool) {
	for _, m := range methods {
		if m.name == name {
			return m, true
		}
	}
	return method{}, false
}

// methodNames lists the methods in English, as in "a, b or c".
func methodNames() string {
	var names []string
	for _, m := range methods {
		names = append(names, m.name)
	}

	last := len(names) - 1
	return strings.Join(names[:last], ", ") + " or " + names[last]
}
