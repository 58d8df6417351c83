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
	// name is the value of the form's field "method". It is also the method's name in the session, unless
	// check changes step.completed.
	name string

	// level is the highest level that a right secret can lead to.
	level store.AAL

	// isFirstFactor says that the method can start a session. Any other can only be added to one.
	isFirstFactor bool

	// isOn, if set, reports whether the application has turned the method on. Otherwise the flow knows
	// nothing of the method, and its fields are the application's own.
	isOn func(*Options) bool

	// isOffered reports whether a prompt takes the method.
	isOffered func(*step, prompt) bool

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

	// expired is set if checking a secret uses it up. Such a secret cannot be checked again, so this is
	// the failure if a RevokeAll has come between.
	expired *failure

	// wrong is what the user is told of a wrong secret, with Kratos's id for that message.
	wrong uiText

	// onPage returns the field of a Page that asks for the method's form.
	onPage func(*Page) *bool

	// inputs describe the method's form to Ory's SDKs.
	inputs []input
}

// allMethods lists every method, in the order in which the API describes their forms.
var allMethods = []method{
	{
		name:          store.MethodPassword,
		level:         store.AAL1,
		isFirstFactor: true,
		isOffered:     (*step).offersPassword,
		secretField:   "password",
		prepare:       (*step).preparePassword,
		check:         (*step).checkPassword,
		option:        "Password",
		wrong:         errorText(4000006, "The username or the password is wrong."),
		onPage:        func(p *Page) *bool { return &p.Password },
		inputs: []input{
			identifierInput,
			{name: "password", kind: "password", label: labelText(1070001, "Password")},
			{name: "method", kind: "submit", label: labelText(1010001, "Sign in")},
		},
	},
	{
		// A form without the secret asks for a code. See sendcode.go.
		name:          store.MethodCode,
		level:         store.AAL1,
		isFirstFactor: true,
		isOn:          func(o *Options) bool { return o.SendCode != nil },
		isOffered:     (*step).offersSentCode,
		secretField:   "code",
		tidy:          tidyCode,
		prepare:       (*step).prepareSentCode,
		check:         (*step).checkSentCode,
		option:        "Lookup",
		expired:       errCodeExpired,
		wrong:         errorText(4010008, "The code is wrong. Check that it is the latest one."),
		onPage:        func(p *Page) *bool { return &p.SendCode },
		inputs: []input{
			identifierInput,
			{name: "method", kind: "submit", label: labelText(1010015, "Send me a code")},
		},
	},
	{
		// A form without the secret asks for a challenge. See challenge.go. It has no inputs, because
		// Kratos's would need its own script.
		name:          store.MethodPasskey,
		level:         store.AAL2,
		isFirstFactor: true,
		isOn:          func(o *Options) bool { return o.Passkeys != nil },
		isOffered:     (*step).offersPasskey,
		secretField:   "passkey_login",
		prepare:       (*step).preparePasskey,
		check:         (*step).checkPasskey,
		option:        "Passkeys.Finish",
		expired:       errChallengeExpired,
		wrong:         errorText(genericMessageID, "That passkey was not accepted."),
		onPage:        func(p *Page) *bool { return &p.Passkey },
	},
	{
		name:        store.MethodTOTP,
		level:       store.AAL2,
		isOffered:   offersCode(store.MethodTOTP),
		secretField: "totp_code",
		tidy:        tidyCode,
		prepare:     (*step).prepareCode,
		check:       (*step).checkCode,
		option:      "Code",
		expired:     errAccountChanged,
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
		isOffered:   offersCode(store.MethodLookupSecret),
		secretField: "lookup_secret",
		tidy:        tidyCode,
		prepare:     (*step).prepareCode,
		check:       (*step).checkCode,
		option:      "Code",
		expired:     errAccountChanged,
		wrong:       errorText(4000016, "The code is wrong, or has been used."),
		onPage:      func(p *Page) *bool { return &p.LookupSecret },
		inputs: []input{
			{name: "lookup_secret", kind: "text", label: labelText(1010007, "Recovery code")},
			{name: "method", kind: "submit", label: labelText(1010010, "Use recovery code")},
		},
	},
}

var identifierInput = input{name: "identifier", kind: "text", label: labelText(1070004, "Username or e-mail address")}

// isSecondFactor reports whether the method can only be added to a session.
func (m method) isSecondFactor() bool {
	return m.level == store.AAL2 && !m.isFirstFactor
}

// isSpent reports whether checking a secret uses it up.
func (m method) isSpent() bool {
	return m.expired != nil
}

// A methodList holds the methods that one Flow knows.
type methodList []method

func methodsFor(opts *Options) methodList {
	var methods methodList
	for _, m := range allMethods {
		if m.isOn == nil || m.isOn(opts) {
			methods = append(methods, m)
		}
	}
	return methods
}

func (methods methodList) named(name string) (method, bool) {
	for _, m := range methods {
		if m.name == name {
			return m, true
		}
	}
	return method{}, false
}

// String lists the methods in English, as in "a, b or c".
func (methods methodList) String() string {
	var names []string
	for _, m := range methods {
		names = append(names, m.name)
	}

	last := len(names) - 1
	return strings.Join(names[:last], ", ") + " or " + names[last]
}
