package recipes

import (
	"context"
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"regexp"
	"strings"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/google/uuid"
	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Takeover turns each login of the old library into a session.
type Takeover struct {
	Sessions *middleware.Manager

	// Secret must be one of Config.Secrets.
	Secret string

	// OldCookie is the name of the old library's cookie.
	OldCookie string

	// Until is when the imported sessions expire. Use a fixed date, by which every old login has expired.
	Until time.Time

	// Find returns the user of an old login, or "" if there is none. It also returns a key for that
	// login, which must be the same for every spelling of the cookie that Find accepts. Remember that
	// a SQL table may ignore letter case and trailing spaces.
	Find func(r *http.Request, old *http.Cookie) (userID, key string, err error)
}

const (
	// cookieName must be the same as Config.CookieName. This is the default.
	cookieName = "ory_kratos_session"

	// takeoverWindow is how long an old cookie keeps working after its first use, for parallel requests.
	takeoverWindow = 10 * time.Second
)

// Wrap returns a handler that replaces the old cookie with a new one. Put it outside Load.
func (t Takeover) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		old, err := r.Cookie(t.OldCookie)
		if err != nil {
			next.ServeHTTP(w, r)
			return
		}

		// During an outage the browser keeps its old cookie, so that it can try again.
		value, err := t.newCookieValue(r, old)
		if err != nil && !errors.Is(err, middleware.ErrNoSession) {
			http.Error(w, "Try again in a moment.", http.StatusServiceUnavailable)
			return
		}

		w.Header().Set("Cache-Control", "no-store")
		http.SetCookie(w, &http.Cookie{Name: old.Name, Path: "/", Secure: true, MaxAge: -1})

		if value != "" {
			http.SetCookie(w, &http.Cookie{
				Name:     cookieName,
				Value:    value,
				Path:     "/",
				Secure:   true,
				HttpOnly: true,
				SameSite: http.SameSiteLaxMode,
			})

			// This request should already be signed in, so it gets the new cookie too.
			r = r.Clone(r.Context())
			r.Header.Add("Cookie", cookieName+"="+value)
		}

		next.ServeHTTP(w, r)
	})
}

// newCookieValue imports the old login. It returns "" if the browser should get no new cookie.
func (t Takeover) newCookieValue(r *http.Request, old *http.Cookie) (string, error) {
	userID, key, err := t.Find(r, old)
	if err != nil || userID == "" {
		return "", err
	}

	// A browser that already has a new cookie keeps it. Its old login is imported as revoked, so
	// that the old cookie cannot be used later.
	hasNewCookie := len(r.CookiesNamed(cookieName)) > 0
	token, err := t.importLogin(r.Context(), userID, key, !hasNewCookie)
	if err != nil || hasNewCookie {
		return "", err
	}

	// An earlier request may have imported the session, which may since have ended or grown too old.
	ctx, err := t.Sessions.CheckToken(r.Context(), token, middleware.Policy{})
	if err != nil {
		return "", err
	}

	session, ok := middleware.SessionFrom(ctx)
	if !ok || time.Since(session.IssuedAt) > takeoverWindow {
		return "", nil
	}

	// This is Kratos's cookie format. Load accepts it, and replaces it on a page load.
	return securecookie.New([]byte(t.Secret), nil).Encode(cookieName, map[any]any{"session_token": token})
}

// importLogin stores a session for an old login, and returns its token. The token and the session's
// id both follow from key, so importing the same login again changes nothing.
func (t Takeover) importLogin(ctx context.Context, userID, key string, active bool) (string, error) {
	mac := hmac.New(sha256.New, []byte(t.Secret))
	mac.Write([]byte("takeover " + key))
	token := hex.EncodeToString(mac.Sum(nil))

	// The session has no AuthenticatedAt, so it is not in sudo mode.
	err := t.Sessions.Import(ctx, token, &store.Session{
		ID:        uuid.NewHash(sha256.New(), uuid.Nil, []byte(key), 8),
		Active:    active,
		Identity:  store.Identity{ID: userID},
		AAL:       store.AAL1,
		Methods:   []store.Method{{Name: "takeover"}},
		IssuedAt:  time.Now(),
		ExpiresAt: t.Until,
	})
	return token, err
}

// scsToken matches a token as scs writes it.
var scsToken = regexp.MustCompile(`^[A-Za-z0-9_-]{43}$`)

// FromSCS returns a Takeover.Find for scs.
func FromSCS(manager *scs.SessionManager) func(*http.Request, *http.Cookie) (string, string, error) {
	return func(r *http.Request, old *http.Cookie) (userID, key string, err error) {
		// A table may find a token in spellings that scs never wrote, such as with a space at its end.
		// Each of those would count as a login that has not been used yet.
		if !scsToken.MatchString(old.Value) {
			return "", "", nil
		}

		ctx, err := manager.Load(r.Context(), old.Value)
		if err != nil {
			return "", "", err
		}

		// Some SQL tables match a token in any letter case, so the key must ignore case too.
		return manager.GetString(ctx, "userID"), strings.ToLower(old.Value), nil
	}
}

// FromGorilla returns a Takeover.Find for the cookie store of gorilla/sessions.
func FromGorilla(cookies *sessions.CookieStore) func(*http.Request, *http.Cookie) (string, string, error) {
	return func(r *http.Request, old *http.Cookie) (userID, key string, err error) {
		// A bad cookie gives an empty session, which has no user.
		session, _ := cookies.New(r, old.Name)
		userID, _ = session.Values["userID"].(string)

		// Base64 can spell the same bytes in several ways, so the key is the decoded value.
		decoded, _ := base64.URLEncoding.DecodeString(old.Value)
		return userID, string(decoded), nil
	}
}
