package forwardauth

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/token"
)

// setCredentials tells the proxy which Cookie and Authorization headers to send to the upstream.
// They are the headers of r without the library's cookies and the token, with which the upstream could
// act as the user. If the application's middleware has set either header, its value is kept.
func (a *answer) setCredentials(r *http.Request) {
	b := parts.Of(a.manager).Backend

	// The two values share one allocation.
	values := []string{otherCookies(r.Header["Cookie"], b), otherAuthorization(r, b)}

	h := a.Header()
	if len(h["Cookie"]) == 0 {
		h["Cookie"] = values[0:1:1]
	}
	if len(h["Authorization"]) == 0 {
		h["Authorization"] = values[1:2:2]
	}
}

// otherCookies joins the lines of a Cookie header into one, and leaves out the session cookies and
// the library's other cookies.
func otherCookies(lines []string, b backend.Backend) string {
	var kept []string
	for _, line := range lines {
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			if pair != "" && !isOurCookie(pair, b) {
				kept = append(kept, pair)
			}
		}
	}
	return strings.Join(kept, "; ")
}

// isOurCookie goes by the name in pair, which has the form name=value.
func isOurCookie(pair string, b backend.Backend) bool {
	name, _, _ := strings.Cut(pair, "=")
	name = strings.TrimSpace(name)
	if cookie.IsSealedName(name) {
		return true
	}

	suffix, ok := strings.CutPrefix(name, b.CookiePrefix)
	return ok && b.IsSessionCookie(suffix)
}

// otherAuthorization returns the Authorization header of r, or "" if it may hold a session token.
func otherAuthorization(r *http.Request, b backend.Backend) string {
	// HTTP allows only one such header, and servers disagree on which of two counts.
	values := r.Header["Authorization"]
	if len(values) != 1 {
		return ""
	}

	words := strings.Fields(values[0])
	if slices.ContainsFunc(words, token.HasOryPrefix) {
		return ""
	}

	isBearer := len(words) == 2 && strings.EqualFold(words[0], "Bearer")
	if isBearer && mayBeSessionToken(r.Context(), words[1], b) {
		return ""
	}
	return values[0]
}

// mayBeSessionToken reports whether tok has a live session, or might have one because the lookup
// failed. A token from an older Kratos has no prefix, so only a lookup tells it from an API key.
func mayBeSessionToken(ctx context.Context, tok string, b backend.Backend) bool {
	key, wellFormed := token.Key(tok)
	if !wellFormed {
		return false
	}

	credential := b.Token(tok, key)
	record, err := credential.Sessions.FindLive(ctx, credential.Key, time.Now())
	return record != nil || err != nil
}
