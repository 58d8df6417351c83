package login

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"mime"
	"mime/multipart"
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

// These are the media types in which a form can be sent.
const (
	formType      = "application/x-www-form-urlencoded"
	multipartType = "multipart/form-data"
	jsonType      = "application/json"
)

// mediaTypeOf returns the type of the request's body in lower case, or "" if that is malformed.
func mediaTypeOf(r *http.Request) string {
	mediaType, _, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	if err != nil {
		return ""
	}
	return mediaType
}

// readFields reads the fields of a body that has one of the given media types.
func (f *Flow) readFields(w http.ResponseWriter, r *http.Request, mediaTypes ...string) (url.Values, error) {
	body, err := readBody(w, r, mediaTypes)
	if err != nil {
		return nil, err
	}

	switch mediaType := mediaTypeOf(r); {
	case mediaType == jsonType:
		return jsonFields(body, f.methods.credentialFields())
	case len(body) == 0 || r.MultipartForm != nil:
		// Middleware further out, such as a CSRF check, has already parsed the form.
		return r.PostForm, nil
	case mediaType == multipartType:
		return multipartFields(r, body)
	}

	fields, err := url.ParseQuery(string(body))
	if err != nil {
		return nil, malformed("The body is not a well-formed URL-encoded form.")
	}
	return fields, nil
}

// setPostForm leaves the fields where Manager.LoginIntent and the application's callbacks read them.
func setPostForm(r *http.Request, fields url.Values) {
	r.PostForm = fields

	// Request.FormValue fills this in again, from the new fields.
	r.Form = nil
	r.MultipartForm = nil
}

// multipartFields returns the fields of a form that a script has sent as FormData. Files are left out.
func multipartFields(r *http.Request, body []byte) (url.Values, error) {
	// The caller has checked that the header parses.
	_, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))

	// The whole body fits into the memory that is allowed here, so no file is written to disk.
	form, err := multipart.NewReader(bytes.NewReader(body), params["boundary"]).ReadForm(2 * maxBodyBytes)
	if err != nil {
		return nil, malformed("The body is not a well-formed multipart form.")
	}
	return form.Value, nil
}

// jsonFields returns the members of a JSON object as the fields of a form. It goes through the members
// one by one, because json.Unmarshal would match names in any letter case and overlook a repeated one.
func jsonFields(body []byte, credentialFields []string) (url.Values, error) {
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
			if text, ok := jsonScalar(value); ok {
				fields.Add(name, text)
			}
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

// jsonScalar returns the text of a string, a number or true. A form has no field for any other value,
// just as it has none for a box that is not ticked.
func jsonScalar(value json.RawMessage) (text string, ok bool) {
	switch value[0] {
	case '{', '[', 'f', 'n':
		return "", false
	case '"':
		err := json.Unmarshal(value, &text)
		return text, err == nil
	}
	return string(value), true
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

// readBody returns the request's body, if it has one of the media types and is not too large.
func readBody(w http.ResponseWriter, r *http.Request, mediaTypes []string) ([]byte, error) {
	// A body of unknown length may already have been parsed by middleware further out.
	if r.ContentLength > maxBodyBytes || (r.ContentLength < 0 && len(r.PostForm.Encode()) > maxBodyBytes) {
		return nil, errTooLarge
	}
	if err := checkContentHeaders(r.Header, mediaTypes); err != nil {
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

func checkContentHeaders(h http.Header, mediaTypes []string) error {
	mediaType, params, err := mime.ParseMediaType(h.Get("Content-Type"))
	if err != nil || !slices.Contains(mediaTypes, mediaType) {
		return unsupported("The Content-Type must be " + strings.Join(mediaTypes, " or ") + ".")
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
