package login

import (
	"net/url"
	"unicode/utf8"

	"github.com/sessiongate/sessiongate/store"
)

// credentials are what a user has sent, in a form or in a JSON object.
type credentials struct {
	method     method
	identifier string
	secret     string

	// These say that the form has no secret to check, and asks for what the user needs to give one.
	wantsCode      bool
	wantsChallenge bool
}

// credentialFields names the fields that credentials are read from.
func (methods methodList) credentialFields() []string {
	names := []string{"method", "identifier"}
	for _, m := range methods {
		names = append(names, m.secretField)
	}
	return names
}

func (methods methodList) credentialsIn(fields url.Values) (credentials, error) {
	for _, name := range methods.credentialFields() {
		if err := checkField(name, fields[name]); err != nil {
			return credentials{}, err
		}
	}

	m, ok := methods.named(fields.Get("method"))
	if !ok {
		return credentials{}, malformed("The field method must be " + methods.String() + ".")
	}

	sent := credentials{
		method:     m,
		identifier: tidyIdentifier(fields.Get("identifier")),
		secret:     fields.Get(m.secretField),
	}
	if m.tidy != nil {
		sent.secret = m.tidy(sent.secret)
	}

	sent.wantsCode = m.name == store.MethodCode && asksForCode(fields)
	sent.wantsChallenge = m.name == store.MethodPasskey && sent.secret == ""
	return sent, nil
}

// checkField refuses a field that two readers, such as a proxy and this flow, might read differently.
func checkField(name string, values []string) error {
	for _, value := range values {
		if !utf8.ValidString(value) {
			return malformed("The field " + name + " is not UTF-8.")
		}
		if value != values[0] {
			return malformed("The field " + name + " is given twice.")
		}
	}
	return nil
}
