package recipes

import (
	"crypto/hmac"
	"crypto/sha256"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/http"
	"strings"
	"time"

	"github.com/alexedwards/scs/v2"
	"github.com/google/uuid"
	"github.com/gorilla/securecookie"
	"github.com/gorilla/sessions"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/store"
)

// Takeover turns a login of the old library into a session.
type Takeover struct {
	Sessions  *middleware.Manager
	Secret    string    // one of Config.Secrets
	OldCookie string    // its name
	Until     time.Time // a fixed day, when the last old login has expired
	// Find returns the old login's user, if any, and a key that each spelling of its cookie shares.
	Find func(r *http.Request, old *http.Cookie) (userID, key string, err error)
}

const cookieName = "ory_kratos_session" // Config.CookieName

// Wrap goes outside Load.
func (t Takeover) Wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		if old, err := r.Cookie(t.OldCookie); err == nil {
			value, err := t.newCookie(r, old)
			if err != nil && !errors.Is(err, middleware.ErrNoSession) {
				http.Error(w, "Try again in a moment.", http.StatusServiceUnavailable)
				return
			}
			w.Header().Set("Cache-Control", "no-store")
			http.SetCookie(w, &http.Cookie{Name: old.Name, Path: "/", Secure: true, MaxAge: -1})
			if value != "" {
				c := &http.Cookie{Name: cookieName, Value: value, Path: "/", Secure: true, HttpOnly: true, SameSite: http.SameSiteLaxMode}
				http.SetCookie(w, c)
				r = r.Clone(r.Context())
				r.Header.Add("Cookie", c.Name+"="+c.Value)
			}
		}
		next.ServeHTTP(w, r)
	})
}

func (t Takeover) newCookie(r *http.Request, old *http.Cookie) (string, error) {
	userID, key, err := t.Find(r, old)
	if userID == "" || err != nil {
		return "", err
	}
	mac := hmac.New(sha256.New, []byte(t.Secret))
	mac.Write([]byte("takeover " + key))
	token, isFirst := hex.EncodeToString(mac.Sum(nil)), len(r.CookiesNamed(cookieName)) == 0
	err = t.Sessions.Import(r.Context(), token, &store.Session{ // with no AuthenticatedAt, so not in sudo mode
		ID: uuid.NewHash(sha256.New(), uuid.Nil, []byte(key), 8), Active: isFirst, Identity: store.Identity{ID: userID},
		AAL: store.AAL1, Methods: []store.Method{{Name: "takeover"}}, IssuedAt: time.Now(), ExpiresAt: t.Until,
	})
	if err != nil || !isFirst {
		return "", err
	}
	ctx, err := t.Sessions.CheckToken(r.Context(), token, middleware.Policy{})
	if session, ok := middleware.SessionFrom(ctx); err != nil || !ok || time.Since(session.IssuedAt) > 10*time.Second {
		return "", err
	}
	// This is Kratos's format, which Load replaces with ours on a page load.
	return securecookie.New([]byte(t.Secret), nil).Encode(cookieName, map[any]any{"session_token": token})
}

// FromSCS is Takeover.Find. Some SQL tables match a token in any letter case.
func FromSCS(manager *scs.SessionManager) func(*http.Request, *http.Cookie) (string, string, error) {
	return func(r *http.Request, old *http.Cookie) (string, string, error) {
		ctx, err := manager.Load(r.Context(), old.Value)
		if err != nil {
			return "", "", err
		}
		return manager.GetString(ctx, "userID"), strings.ToLower(old.Value), nil
	}
}

// FromGorilla is Takeover.Find. Base 64 has several spellings, so the key is what it decodes to.
func FromGorilla(cookies *sessions.CookieStore) func(*http.Request, *http.Cookie) (string, string, error) {
	return func(r *http.Request, old *http.Cookie) (string, string, error) {
		session, _ := cookies.New(r, old.Name) // which is empty for a bad cookie
		userID, _ := session.Values["userID"].(string)
		key, _ := base64.URLEncoding.DecodeString(old.Value)
		return userID, string(key), nil
	}
}
