package login

import (
	"net/url"
	"unicode/utf8"
)

// credentials are what a user has sent, in a form or in a JSON object.
type credentials struct {
	method     method
	identifier string
	secret     string
}

// credentialFields names the fields that credentials are read from.
var credentialFields = func() []string {
	names := []string{"method", "identifier"}
	for _, m := range methods {
		names = append(names, m.secretField)
	}
	return names
}()

func credentialsIn(fields url.Values) (credentials, error) {
	for _, name := range credentialFields {
		if err := checkField(name, fields[name]); err != nil {
			return credentials{}, err
		}
	}

	m, ok := methodNamed(fields.Get("method"))
	if !ok {
		return credentials{}, malformed("The field method must be " + methodNames() + ".")
	}

	secret := fields.Get(m.secretField)
	if m.tidy != nil {
		secret = m.tidy(secret)
	}

	return credentials{
		method:     m,
		identifier: tidyIdentifier(fields.Get("identifier")),
		secret:     secret,
	}, nil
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
