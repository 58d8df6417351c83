package draft

import (
	"bytes"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
	"slices"
)

const (
	maxFormBytes  = 1 << 20
	maxFieldBytes = 64 << 10 // of one draft, and of a session's together
)

// readFields returns the named fields of r's form, or nil unless all of them can be kept.
func readFields(r *http.Request, names []string) url.Values {
	mediaType, params, err := mime.ParseMediaType(r.Header.Get("Content-Type"))
	isMultipart := mediaType == "multipart/form-data"
	if err != nil || (!isMultipart && mediaType != "application/x-www-form-urlencoded") ||
		!slices.Contains([]string{http.MethodPost, http.MethodPut, http.MethodPatch}, r.Method) || r.ContentLength > maxFormBytes {
		return nil
	}
	var form url.Values
	switch body, ok := peek(r); {
	case !ok:
		return nil
	case len(r.PostForm) > 0: // middleware further out, such as a CSRF check, has parsed it
		form = r.PostForm
	case isMultipart:
		form, err = parseMultipart(body, params["boundary"])
	default:
		form, err = url.ParseQuery(string(body))
	}
	fields := url.Values{}
	for _, name := range names {
		if len(form[name]) > 0 {
			fields[name] = form[name]
		}
	}
	if err != nil || sizeOf(fields) > maxFieldBytes {
		return nil
	}
	return fields
}

// peek leaves the body as it was, for Config.ErrorHandler.
func peek(r *http.Request) (body []byte, whole bool) {
	if r.Body == nil {
		return nil, true
	}
	body, err := io.ReadAll(io.LimitReader(r.Body, maxFormBytes+1))
	r.Body = struct {
		io.Reader
		io.Closer
	}{io.MultiReader(bytes.NewReader(body), r.Body), r.Body}
	return body, err == nil && len(body) <= maxFormBytes
}

func parseMultipart(body []byte, boundary string) (url.Values, error) {
	// With room for the whole body, no file is written to disk.
	form, err := multipart.NewReader(bytes.NewReader(body), boundary).ReadForm(maxFormBytes)
	if err != nil {
		return nil, err
	}
	return form.Value, nil
}

// sizeOf counts a name with each value, so that empty ones are not free.
func sizeOf(fields url.Values) (size int) {
	for name, values := range fields {
		for _, value := range values {
			size += len(name) + len(value)
		}
	}
	return size
}
