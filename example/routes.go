package main

import (
	"context"
	"crypto/sha256"
	"crypto/subtle"
	"errors"
	"log/slog"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
)

const devicePath = "/self-service/device"

type app struct {
	sessions    *middleware.Manager // the library
	login       *login.Flow
	keyDraft    *draft.Draft
	pendingTOTP *middleware.Value[[]byte]
	accounts    accounts // the application's own
	sudoFor     time.Duration
	log         *slog.Logger
	stopping    <-chan struct{}
}

func (a *app) routes(adminToken string) http.Handler {
	var (
		active    = a.sessions.RequireActive
		aal2      = a.sessions.RequireAAL(store.AAL2)
		strongest = a.sessions.Require(a.strongestFactor())
	)
	mux := http.NewServeMux()
	mux.Handle("GET /{$}", a.handle(a.home))
	mux.Handle("GET /account", active(a.forUser(a.account)))
	mux.Handle("GET /account/events", a.sessions.Watch(http.HandlerFunc(a.events)))
	mux.Handle("GET /billing", aal2(a.forUser(a.billing)))
	mux.Handle("GET /settings/password", strongest(a.forUser(a.passwordPage)))
	mux.Handle("POST /settings/password", strongest(a.forUser(a.changePassword)))
	mux.Handle("GET /settings/key", active(a.forUser(a.keyPage)))
	mux.Handle("POST /settings/key", a.keyDraft.Require(a.strongestFactor())(a.forUser(a.saveKey)))
	mux.Handle("GET /settings/sessions", active(a.forUser(a.sessionsPage)))
	mux.Handle("POST /settings/sessions/{id}/revoke", active(a.forUser(a.revokeSession)))
	mux.Handle("POST /settings/sessions/revoke-others", active(a.forUser(a.revokeOthers)))
	mux.Handle("GET /settings/factors", strongest(a.forUser(a.factorsPage)))
	mux.Handle("GET /settings/factors/{form}", strongest(a.forUser(a.factorsPage))) // a prompt returns to where a form was shown
	mux.Handle("POST /settings/factors/totp", active(a.forUser(a.enrolTOTP)))       // which checks for itself
	mux.Handle("POST /settings/factors/codes", strongest(a.forUser(a.newLookupCodes)))
	mux.Handle("POST /settings/factors/remove", strongest(a.forUser(a.removeFactors)))

	mux.Handle("GET /register", a.handle(a.registerPage))
	mux.Handle("POST /register", a.handle(a.register))
	mux.Handle("/self-service/login/browser", a.login.Browser())
	mux.Handle("/self-service/login/api", a.login.API())
	mux.Handle("POST /self-service/login", a.login.API())
	mux.Handle("POST /logout", a.handle(a.logout))
	mux.Handle("POST "+devicePath, a.sessions.DeviceBinding())

	ory := oryapi.Public(a.sessions, oryapi.Options{AAL: store.AAL1}) // as /account asks
	for _, path := range []string{"/sessions", "/sessions/", "/self-service/logout", "/self-service/logout/"} {
		mux.Handle(path, ory)
	}
	if adminToken != "" {
		mux.Handle("/admin/", oryapi.Admin(a.sessions, hasBearer(adminToken)))
	}
	mux.Handle("GET /static/", http.FileServerFS(assets))
	return securityHeaders(a.sessions.Load(mux))
}

// strongestFactor asks whoever has a second factor to have just used it, so that a stolen
// password can neither enrol its own nor take the account.
func (a *app) strongestFactor() middleware.Policy {
	return middleware.Policy{HighestAvailable: true, MaxAge: a.sudoFor}
}

// rememberMe is Config.Lifetime.
func rememberMe(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
	if r.PostFormValue("remember") != "" {
		return middleware.Lifetime{Lifespan: 30 * 24 * time.Hour}
	}
	return usual
}

// refused is Config.ErrorHandler. A refused form is never sent again, so the user is told.
func (a *app) refused(w http.ResponseWriter, r *http.Request, refusal *middleware.Refusal) {
	if refusal.Browser && refusal.RedirectURL != "" && r.Method == http.MethodPost {
		a.flash(w, r, unsaved, "Your change was not saved, because we had to check that it is you. Please send it again.")
	}
	refusal.ServeHTTP(w, r)
}

func hasBearer(token string) func(*http.Request) bool {
	want := sha256.Sum256([]byte("Bearer " + token))
	return func(r *http.Request) bool {
		got := sha256.Sum256([]byte(r.Header.Get("Authorization")))
		return subtle.ConstantTimeCompare(got[:], want[:]) == 1
	}
}

func securityHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy",
			"default-src 'self'; img-src 'self' data:; object-src 'none'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'")
		w.Header().Set("X-Content-Type-Options", "nosniff")
		w.Header().Set("Referrer-Policy", "same-origin") // a refused form post returns to its Referer
		next.ServeHTTP(w, r)
	})
}

// availableAAL is Config.AvailableAAL.
func (a *app) availableAAL(ctx context.Context, id store.Identity) (store.AAL, error) {
	acct, err := a.accounts.of(ctx, id)
	if acct.hasSecondFactor() {
		return store.AAL2, err
	}
	return store.AAL1, err
}

// audit is Config.OnEvent.
func (a *app) audit(ctx context.Context, e middleware.Event) {
	if errors.Is(e.Cause, middleware.ErrNoDeviceProof) {
		a.log.WarnContext(ctx, "a cookie came without proof of its device", "identity", e.IdentityID, "session", e.SessionID, "reason", e.Reason)
	} else if e.IdentityID != "" {
		a.log.InfoContext(ctx, string(e.Kind), "identity", e.IdentityID, "session", e.SessionID, "method", e.Method, "reason", e.Reason)
	}
}
