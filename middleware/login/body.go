package login

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/sessiongate/sessiongate/store"
)

const maxBodyBytes = 64 << 10

// secretFields names each method's field, as Kratos does.
var secretFields = map[string]string{
	store.MethodPassword: "password", store.MethodTOTP: "totp_code", store.MethodLookupSecret: "lookup_secret",
}

var fieldNames = []string{"method", "identifier", "password", "totp_code", "lookup_secret"}

// credentials are what a form or a JSON object holds.
type credentials struct{ method, identifier, secret string }

func (c credentials) isCode() bool {
	return c.method == store.MethodTOTP || c.method == store.MethodLookupSecret
}

// badRequest is one that no login page or SDK would send. Its text quotes nothing from the request.
type badRequest struct {
	status int
	text   string
}

func (b *badRequest) Error() string { return b.text }

func malformed(text string) error { return &badRequest{http.StatusBadRequest, text} }

var errTooLarge = &badRequest{http.StatusRequestEntityTooLarge, "The body is larger than 64 KiB."}

// readForm leaves the form in r.PostForm, for LoginIntent and Config.Lifetime.
func readForm(w http.ResponseWriter, r *http.Request) (credentials, error) {
	body, err := readBody(w, r, "application/x-www-form-urlencoded")
	if err != nil {
		return credentials{}, err
	}
	if len(body) > 0 { // or middleware further out, such as a CSRF check, has parsed it
		if r.PostForm, err = url.ParseQuery(string(body)); err != nil {
			return credentials{}, malformed("The body is not a well-formed URL-encoded form.")
		}
	}
	return credentialsIn(r.PostForm)
}

func readJSON(w http.ResponseWriter, r *http.Request) (credentials, error) {
	body, err := readBody(w, r, "application/json")
	if err != nil {
		return credentials{}, err
	}
	decoder, fields := json.NewDecoder(bytes.NewReader(body)), url.Values{}
	if first, _ := decoder.Token(); first != json.Delim('{') || !json.Valid(body) {
		return credentials{}, malformed("The body is not one JSON object.")
	}
	// Member by member, since Unmarshal would overlook a name in other letters or given twice.
	for decoder.More() {
		var raw json.RawMessage
		var text string
		key, _ := decoder.Token()
		name, _ := key.(string)
		if err := decoder.Decode(&raw); err != nil || !slices.Contains(fieldNames, name) {
			continue
		}
		if json.Unmarshal(raw, &text) != nil {
			return credentials{}, malformed("The member " + name + " is not a string.")
		}
		// Unmarshal replaces what is not Unicode, which would make two passwords one.
		if strings.Count(text, "\ufffd") > bytes.Count(raw, []byte("\ufffd"))+bytes.Count(bytes.ToLower(raw), []byte(`\ufffd`)) {
			return credentials{}, malformed("The member " + name + " is not UTF-8.")
		}
		fields.Add(name, text)
	}
	return credentialsIn(fields)
}

func readBody(w http.ResponseWriter, r *http.Request, wantType string) ([]byte, error) {
	mediaType, params, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	charset, encoding := strings.ToLower(params["charset"]), strings.ToLower(strings.Join(r.Header["Content-Encoding"], ","))
	switch {
	case r.ContentLength > maxBodyBytes || (r.ContentLength < 0 && len(r.PostForm.Encode()) > maxBodyBytes):
		return nil, errTooLarge
	case err != nil || mediaType != wantType:
		return nil, &badRequest{http.StatusUnsupportedMediaType, "The Content-Type must be " + wantType + "."}
	case charset != "" && charset != "utf-8" && charset != "utf8":
		return nil, &badRequest{http.StatusUnsupportedMediaType, "The charset must be UTF-8."}
	case encoding != "" && encoding != "identity":
		return nil, &badRequest{http.StatusUnsupportedMediaType, "The body must have no Content-Encoding."}
	case r.Body == nil:
		return nil, nil
	}
	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, errTooLarge
	} else if err != nil {
		return nil, malformed("The body was cut short.")
	}
	return body, nil
}

func credentialsIn(fields url.Values) (credentials, error) {
	for _, name := range fieldNames {
		for _, value := range fields[name] {
			if !utf8.ValidString(value) {
				return credentials{}, malformed("The field " + name + " is not UTF-8.")
			} else if value != fields.Get(name) {
				return credentials{}, malformed("The field " + name + " is given twice.")
			}
		}
	}
	c := credentials{method: fields.Get("method"), identifier: strings.TrimSpace(fields.Get("identifier"))}
	field, ok := secretFields[c.method]
	if !ok {
		return credentials{}, malformed("The field method must be password, totp or lookup_secret.")
	}
	if c.secret = fields.Get(field); c.isCode() {
		c.secret = strings.Join(strings.FieldsFunc(c.secret, func(c rune) bool { return unicode.In(c, unicode.White_Space, unicode.Dash, unicode.Cf) }), "")
	}
	return c, nil
}
