package draft

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
)

const (
	// maxFormBytes bounds the whole body of a form, including its files.
	maxFormBytes = 1 << 20

	// maxFieldBytes bounds the saved fields of one draft, and also those of all a session's drafts.
	maxFieldBytes = 64 << 10
)

// readFields returns the named fields of r's form. It returns nil unless all of them can be saved.
func readFields(r *http.Request, names []string) url.Values {
	form, ok := readForm(r)
	if !ok {
		return nil
	}

	fields := url.Values{}
	for _, name := range names {
		if len(form[name]) > 0 {
			fields[name] = form[name]
		}
	}

	if sizeOf(fields) > maxFieldBytes {
		return nil
	}
	return fields
}

// readForm returns the text fields of r's form. It reports false if r sends no form, or one that is
// malformed or too large.
func readForm(r *http.Request) (url.Values, bool) {
	hasBody := r.Method == http.MethodPost || r.Method == http.MethodPut || r.Method == http.MethodPatch
	if !hasBody || r.ContentLength > maxFormBytes {
		return nil, false
	}

	mediaType, params, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	isMultipart := mediaType == "multipart/form-data"
	isURLEncoded := mediaType == "application/x-www-form-urlencoded"
	if err != nil || (!isMultipart && !isURLEncoded) {
		return nil, false
	}

	body, isWhole := peekBody(r)
	if !isWhole {
		return nil, false
	}

	// Middleware further out, such as a CSRF check, may already have read and parsed the body.
	if len(r.PostForm) > 0 {
		return r.PostForm, true
	}

	if isMultipart {
		return parseMultipart(body, params["boundary"])
	}
	form, err := url.ParseQuery(string(body))
	return form, err == nil
}

// peekBody reads the body, and then puts it back so that Config.ErrorHandler can read it too.
func peekBody(r *http.Request) (body []byte, isWhole bool) {
	if r.Body == nil {
		return nil, true
	}

	body, err := io.ReadAll(io.LimitReader(r.Body, maxFormBytes+1))

	// Only the server may close the real body. Otherwise it could take the rest for another request.
	r.Body = io.NopCloser(io.MultiReader(bytes.NewReader(body), r.Body))
	return body, err == nil && len(body) <= maxFormBytes
}

func parseMultipart(body []byte, boundary string) (url.Values, bool) {
	// ReadForm is given memory for the whole body, so it writes no file to disk.
	form, err := multipart.NewReader(bytes.NewReader(body), boundary).ReadForm(maxFormBytes)
	if err != nil {
		return nil, false
	}
	return form.Value, true
}

// sizeOf counts a field's name with each of its values, so that empty values are not free.
func sizeOf(fields url.Values) int {
	size := 0
	for name, values := range fields {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return size
}
