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
)

const maxBodyBytes = 64 << 10

// A badRequest is an error for a request that no login page or SDK would send. Its text never quotes
// the request, which may hold a password.
type badRequest struct {
	status int
	text   string
}

func (b *badRequest) Error() string {
	return b.text
}

func malformed(text string) error {
	return &badRequest{status: http.StatusBadRequest, text: text}
}

func unsupported(text string) error {
	return &badRequest{status: http.StatusUnsupportedMediaType, text: text}
}

var errTooLarge = &badRequest{status: http.StatusRequestEntityTooLarge, text: "The body is larger than 64 KiB."}

// readForm reads a URL-encoded form. It leaves the form in r.PostForm, where Manager.LoginIntent and
// Config.Lifetime can read it.
func readForm(w http.ResponseWriter, r *http.Request) (credentials, error) {
	body, err := readBody(w, r, "application/x-www-form-urlencoded")
	if err != nil {
		return credentials{}, err
	}

	// The body is empty if middleware further out, such as a CSRF check, has already parsed the form.
	if len(body) > 0 {
		r.PostForm, err = url.ParseQuery(string(body))
		if err != nil {
			return credentials{}, malformed("The body is not a well-formed URL-encoded form.")
		}
	}
	return credentialsIn(r.PostForm)
}

// readJSON reads a JSON object whose members are the fields of the form.
func readJSON(w http.ResponseWriter, r *http.Request) (credentials, error) {
	body, err := readBody(w, r, "application/json")
	if err != nil {
		return credentials{}, err
	}

	fields, err := jsonFields(body)
	if err != nil {
		return credentials{}, err
	}
	return credentialsIn(fields)
}

// jsonFields returns those members of a JSON object that hold credentials. It goes through the members
// one by one, because json.Unmarshal would match names in any letter case and overlook a repeated one.
func jsonFields(body []byte) (url.Values, error) {
	decoder := json.NewDecoder(bytes.NewReader(body))
	first, err := decoder.Token()
	if err != nil || first != json.Delim('{') || !json.Valid(body) {
		return nil, malformed("The body is not one JSON object.")
	}

	fields := url.Values{}
	for decoder.More() {
		// The body is valid JSON, so each member has a name and a value that can be read.
		var value json.RawMessage
		token, _ := decoder.Token()
		name, _ := token.(string)
		_ = decoder.Decode(&value)

		if !slices.Contains(credentialFields, name) {
			continue
		}

		text, err := jsonString(name, value)
		if err != nil {
			return nil, err
		}
		fields.Add(name, text)
	}
	return fields, nil
}

// jsonString decodes the value of the named member.
func jsonString(name string, value json.RawMessage) (string, error) {
	var text string
	if err := json.Unmarshal(value, &text); err != nil {
		return "", malformed("The member " + name + " is not a string.")
	}

	// Unmarshal turns anything that is not Unicode into U+FFFD, which would make two different
	// passwords the same. It has done so if there are more of those than the client sent.
	sentPlain := bytes.Count(value, []byte("\ufffd"))
	sentEscaped := bytes.Count(bytes.ToLower(value), []byte(`\ufffd`))
	if strings.Count(text, "\ufffd") > sentPlain+sentEscaped {
		return "", malformed("The member " + name + " is not UTF-8.")
	}
	return text, nil
}

// readBody returns the request's body, if it has the wanted type and is not too large.
func readBody(w http.ResponseWriter, r *http.Request, wantType string) ([]byte, error) {
	// A body of unknown length may already have been parsed by middleware further out.
	if r.ContentLength > maxBodyBytes || (r.ContentLength < 0 && len(r.PostForm.Encode()) > maxBodyBytes) {
		return nil, errTooLarge
	}
	if err := checkContentHeaders(r.Header, wantType); err != nil {
		return nil, err
	}
	if r.Body == nil {
		return nil, nil
	}

	body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, maxBodyBytes))
	if _, ok := errors.AsType[*http.MaxBytesError](err); ok {
		return nil, errTooLarge
	}
	if err != nil {
		return nil, malformed("The body was cut short.")
	}
	return body, nil
}

func checkContentHeaders(h http.Header, wantType string) error {
	mediaType, params, err := mime.ParseMediaType(h.Get("Content-Type"))
	if err != nil || mediaType != wantType {
		return unsupported("The Content-Type must be " + wantType + ".")
	}

	charset := strings.ToLower(params["charset"])
	if charset != "" && charset != "utf-8" && charset != "utf8" {
		return unsupported("The charset must be UTF-8.")
	}

	encoding := strings.ToLower(strings.Join(h["Content-Encoding"], ","))
	if encoding != "" && encoding != "identity" {
		return unsupported("The body must have no Content-Encoding.")
	}
	return nil
}
