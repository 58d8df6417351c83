// Package oryerror writes error responses in the JSON format of Ory's APIs.
//
// It imports only the standard library.
package oryerror

import (
	"encoding/json"
	"net/http"
	"strconv"
)

// An Error describes one error response.
type Error struct {
	Status      int    // the HTTP status
	ID          string // a name for programs, such as "session_inactive"; optional
	Message     string // what happened
	Reason      string // why it happened, or what to do about it
	RedirectURL string // where a browser should go; optional
}

// Unavailable is the response while sessions cannot be checked.
var Unavailable = Error{
	Status:  http.StatusServiceUnavailable,
	ID:      "session_store_unavailable",
	Message: "Sessions cannot be checked right now.",
	Reason:  "Try again in a moment.",
}

// StatusClientClosed is nginx's status for a request that its client gave up on. Using it
// keeps such requests out of the count of server errors.
const StatusClientClosed = 499

// SuggestRetry sets the Retry-After header if status is 503.
func SuggestRetry(h http.Header, status int) {
	if status == http.StatusServiceUnavailable {
		h.Set("Retry-After", "1")
	}
}

// Write sends e as the whole response.
//
// Every anonymous API request ends here, and should cost less than a signed-in request. That
// is why the header and the JSON are built by hand, with one allocation each.
func (e Error) Write(w http.ResponseWriter) {
	e.setHeader(w.Header())
	w.WriteHeader(e.Status)
	_, _ = w.Write(e.body()) // A client that has gone cannot be told.
}

func (e Error) setHeader(h http.Header) {
	SuggestRetry(h, e.Status)

	// The values share one array. Each slice has a capacity of one, so that appending to
	// one header cannot overwrite the next.
	values := []string{"application/json; charset=utf-8", "no-store", "nosniff", e.ID}
	h["Content-Type"] = values[0:1:1]
	h["Cache-Control"] = values[1:2:2]
	h["X-Content-Type-Options"] = values[2:3:3]
	if e.ID != "" {
		h["Ory-Error-Id"] = values[3:4:4]
	}
}

// body returns one line of JSON in the following form. The members "id", "details" and
// "redirect_browser_to" are left out if they would be empty.
//
//	{
//		"error": {
//			"code": 401, "id": "...", "status": "Unauthorized", "reason": "...", "message": "...",
//			"details": {"redirect_browser_to": "..."}
//		},
//		"redirect_browser_to": "..."
//	}
func (e Error) body() []byte {
	const overhead = 160 // enough for the names, the punctuation and the status
	b := make([]byte, 0, overhead+len(e.ID)+len(e.Message)+len(e.Reason)+2*len(e.RedirectURL))

	b = append(b, `{"error":{"code":`...)
	b = strconv.AppendInt(b, int64(e.Status), 10)
	if e.ID != "" {
		b = append(b, `,"id":`...)
		b = appendString(b, e.ID)
	}
	b = append(b, `,"status":`...)
	b = appendString(b, http.StatusText(e.Status))
	b = append(b, `,"reason":`...)
	b = appendString(b, e.Reason)
	b = append(b, `,"message":`...)
	b = appendString(b, e.Message)

	if e.RedirectURL == "" {
		return append(b, "}}\n"...)
	}

	// The URL appears twice. It is encoded once, and then copied.
	b = append(b, `,"details":{"redirect_browser_to":`...)
	start := len(b)
	b = appendString(b, e.RedirectURL)
	quotedURL := b[start:]

	b = append(b, `}},"redirect_browser_to":`...)
	b = append(b, quotedURL...)
	return append(b, "}\n"...)
}

// needsEscape is true for the bytes that appendString leaves to encoding/json. They include
// the angle brackets, so that a response cannot be mistaken for HTML.
var needsEscape = func() (table [256]bool) {
	for c := range table {
		isPrintableASCII := c >= ' ' && c <= '~'
		table[c] = !isPrintableASCII || c == '"' || c == '\\' || c == '<' || c == '>'
	}
	return table
}()

// appendString appends s to b as a JSON string.
func appendString(b []byte, s string) []byte {
	for i := range len(s) {
		if needsEscape[s[i]] {
			quoted, _ := json.Marshal(s) // Marshaling a string cannot fail.
			return append(b, quoted...)
		}
	}

	b = append(b, '"')
	b = append(b, s...)
	return append(b, '"')
}
