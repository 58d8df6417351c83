package forwardauth

import (
	"context"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/token"
)

// setCredentials tells the proxy which Cookie and Authorization to send on: r's, less whatever
// would let the upstream act as the user. Middleware may have chosen others.
func setCredentials(h http.Header, r *http.Request, b backend.Backend) {
	values := []string{otherCookies(r.Header["Cookie"], b), otherAuthorization(r, b)}
	for i, name := range []string{"Cookie", "Authorization"} {
		if len(h[name]) == 0 {
			h[name] = values[i : i+1 : i+1]
		}
	}
}

func otherCookies(lines []string, b backend.Backend) string {
	var kept []string
	for _, line := range lines {
		for pair := range strings.SplitSeq(line, ";") {
			pair = strings.TrimSpace(pair)
			name, _, _ := strings.Cut(pair, "=")
			if suffix, ok := strings.CutPrefix(strings.TrimSpace(name), b.CookiePrefix); pair != "" && (!ok || !b.IsSessionCookie(suffix)) {
				kept = append(kept, pair)
			}
		}
	}
	return strings.Join(kept, "; ")
}

func otherAuthorization(r *http.Request, b backend.Backend) string {
	values := r.Header["Authorization"]
	if len(values) != 1 { // HTTP allows one, and readers disagree on which of two counts
		return ""
	}
	words := strings.Fields(values[0])
	isBearer := len(words) == 2 && strings.EqualFold(words[0], "Bearer")
	if slices.ContainsFunc(words, token.HasOryPrefix) || isBearer && mayBeImported(r.Context(), words[1], b) {
		return ""
	}
	return values[0]
}

// mayBeImported asks the store, since a token from an older Kratos looks like any API key.
func mayBeImported(ctx context.Context, tok string, b backend.Backend) bool {
	key, wellFormed := token.Key(tok)
	if !wellFormed {
		return false
	}
	credential := b.Token(tok, key)
	record, err := credential.Sessions.FindLive(ctx, credential.Key, time.Now())
	return record != nil || err != nil
}
