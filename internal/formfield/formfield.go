// Package formfield reads one short field from a request's form, and leaves the body as it found it.
//
// It imports only the standard library.
package formfield

import (
	"bufio"
	"bytes"
	"errors"
	"io"
	"mime"
	"mime/multipart"
	"net/http"
	"net/url"
)

const (
	// These bound the part of a body that is searched for the field, and so held in memory.
	maxURLEncodedBytes = 10 << 20
	maxMultipartBytes  = 64 << 10

	// maxFieldBytes bounds the field itself.
	maxFieldBytes = 4 << 10
)

// Peek returns the first value of a field in r's form, or "" if it finds none. It never looks at the
// URL's query. In a multipart form, it looks only at the fields that come before the first file.
//
// Peek stops reading when it has found the field. It then replaces r.Body with a body that begins
// again at the start.
func Peek(r *http.Request, name string) string {
	// Middleware further out, such as a CSRF check, may already have read and parsed the body.
	if r.PostForm.Has(name) {
		return r.PostForm.Get(name)
	}
	if r.Body == nil || r.Body == http.NoBody {
		return ""
	}

	// A malformed parameter still yields the media type, and net/http would parse such a form too.
	mediaType, params, _ := mime.ParseMediaType(r.Header.Get("Content-Type"))
	body := &recorder{body: r.Body}

	var value string
	switch mediaType {
	case "application/x-www-form-urlencoded":
		value = findURLEncoded(io.LimitReader(body, maxURLEncodedBytes), name)
	case "multipart/form-data":
		value = findMultipart(io.LimitReader(body, maxMultipartBytes), params["boundary"], name)
	default:
		return ""
	}

	r.Body = body.replay()
	return value
}

func findURLEncoded(body io.Reader, name string) string {
	pairs := bufio.NewReaderSize(body, maxFieldBytes)

	for {
		pair, err := nextPair(pairs)
		escapedKey, escapedValue, _ := bytes.Cut(pair, []byte("="))

		// A key or a value with a broken escape counts as empty.
		if key, _ := url.QueryUnescape(string(escapedKey)); key == name {
			value, _ := url.QueryUnescape(string(escapedValue))
			return value
		}
		if err != nil {
			return ""
		}
	}
}

// nextPair reads up to the next ampersand. It skips a pair that does not fit the reader's buffer, and
// returns nil in its place. The last pair comes with an error.
func nextPair(pairs *bufio.Reader) ([]byte, error) {
	pair, err := pairs.ReadSlice('&')
	if !errors.Is(err, bufio.ErrBufferFull) {
		return bytes.TrimSuffix(pair, []byte("&")), err
	}

	for errors.Is(err, bufio.ErrBufferFull) {
		_, err = pairs.ReadSlice('&')
	}
	return nil, err
}

func findMultipart(body io.Reader, boundary, name string) string {
	parts := multipart.NewReader(body, boundary)

	for {
		part, err := parts.NextPart()
		if err != nil || part.FileName() != "" {
			return ""
		}
		if part.FormName() != name {
			continue
		}

		value, err := io.ReadAll(io.LimitReader(part, maxFieldBytes))
		if err != nil {
			return ""
		}
		return string(value)
	}
}
