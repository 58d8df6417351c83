package main

import (
	"crypto/sha256"
	"crypto/subtle"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/store"
)

// devicePath is where a browser registers its device key, and later proves that it still has it.
const devicePath = "/self-service/device"

const contentSecurityPolicy = "default-src 'self'; img-src 'self' data:; object-src 'none'; " +
	"base-uri 'none'; form-action 'self'; frame-ancestors 'none'"

// routes returns the handler for the whole application.
// It serves the admin API only if adminToken is not empty.
func (a *app) routes(adminToken string) http.Handler {
	// These are the gates. Each lets a request in, or refuses it and says what to do next.
	// SameUser refuses a form from a page that was opened for another user of the same browser.
	active := a.sessions.Require(middleware.Policy{SameUser: true})
	highest := a.sessions.Require(middleware.Policy{HighestAvailable: true, SameUser: true})
	aal2 := a.sessions.RequireAAL(store.AAL2)
	sudo := a.sessions.Require(a.strongestFactor())
	sudoWithDraft := a.keyDraft.Require(a.strongestFactor())

	mux := http.NewServeMux()

	// These routes are public.
	mux.Handle("GET /{$}", a.handle(a.homePage))
	mux.Handle("GET /static/", http.FileServerFS(assets))
	mux.HandleFunc("GET /ready", a.ready)
	mux.Handle("GET /register", a.handle(a.registerPage))
	mux.Handle("POST /register", a.handle(a.register))
	mux.Handle("GET /forgot", a.handle(a.forgotPassword))
	mux.Handle("POST /logout", a.handle(a.logout))

	// These routes need a session.
	mux.Handle("GET /account", active(a.forUser(a.accountPage)))
	mux.Handle("GET /account/events", a.sessions.Watch(http.HandlerFunc(a.events)))
	mux.Handle("GET /settings/key", active(a.forUser(a.keyPage)))
	mux.Handle("GET /settings/sessions", active(a.forUser(a.sessionsPage)))

	// These routes need the user's second factor if there is one. Otherwise a thief who has only the
	// password could keep ending the owner's sessions.
	mux.Handle("POST /settings/sessions/{id}/revoke", highest(a.forUser(a.revokeSession)))
	mux.Handle("POST /settings/sessions/revoke-others", highest(a.forUser(a.revokeOthers)))

	// This route needs a second factor.
	mux.Handle("GET /billing", aal2(a.forUser(a.billingPage)))

	// These routes need sudo mode.
	mux.Handle("GET /settings/password", sudo(a.forUser(a.passwordPage)))
	mux.Handle("POST /settings/password", sudo(a.forUser(a.changePassword)))
	mux.Handle("POST /settings/key", sudoWithDraft(a.forUser(a.saveKey)))
	mux.Handle("GET /settings/factors", sudo(a.forUser(a.factorsPage)))
	mux.Handle("POST /settings/factors/codes", sudo(a.forUser(a.newLookupCodes)))
	mux.Handle("GET /settings/factors/remove", sudo(a.forUser(a.removeFactorsPage)))
	mux.Handle("POST /settings/factors/remove", sudo(a.forUser(a.removeFactors)))

	// This route needs sudo mode too, but its handler checks for that itself.
	mux.Handle("POST /settings/factors/totp", active(a.forUser(a.enrolTOTP)))

	// After an error, a form is shown again at the URL that it was posted to. If sudo mode then runs
	// out, the login page sends the user back to that URL with a GET.
	mux.Handle("GET /settings/factors/{form}", sudo(a.forUser(a.factorsPage)))

	// The library serves the remaining routes.
	mux.Handle("/self-service/login/browser", a.login.Browser())
	mux.Handle("/self-service/login/api", a.login.API())
	mux.Handle("POST /self-service/login", a.login.API())
	mux.Handle("GET /self-service/login/flows", a.login.API())
	mux.Handle("POST "+devicePath, a.sessions.DeviceBinding())

	// Ory's endpoints ask for the same level as /account does.
	ory := oryapi.Public(a.sessions, oryapi.Options{AAL: store.AAL1})
	mux.Handle("/sessions", ory)
	mux.Handle("/sessions/", ory)
	mux.Handle("/self-service/logout", ory)
	mux.Handle("/self-service/logout/", ory)

	// Those that end other sessions ask for more, as our own do. Ory's SDKs send no user token.
	oryAtHighest := a.sessions.Require(middleware.Policy{HighestAvailable: true})(ory)
	mux.Handle("DELETE /sessions", oryAtHighest)
	mux.Handle("DELETE /sessions/", oryAtHighest)

	if adminToken != "" {
		mux.Handle("/admin/", oryapi.Admin(a.sessions, hasBearerToken(adminToken)))
	}

	return securityHeaders(a.sessions.Load(mux))
}

// strongestFactor returns the policy for sudo mode. A user who has a second factor must have used it
// recently, so a thief who has only the password can neither add a factor nor take over the account.
func (a *app) strongestFactor() middleware.Policy {
	return middleware.Policy{HighestAvailable: true, MaxAge: a.sudoMaxAge, SameUser: true}
}

// hasBearerToken returns a function that reports whether a request carries the given bearer token.
// It compares hashes, so that the time it takes does not reveal the length of the token.
func hasBearerToken(token string) func(*http.Request) bool {
	want := sha256.Sum256([]byte("Bearer " + token))

	return func(r *http.Request) bool {
		got := sha256.Sum256([]byte(r.Header.Get("Authorization")))
		return subtle.ConstantTimeCompare(got[:], want[:]) == 1
	}
}

func securityHeaders(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Content-Security-Policy", contentSecurityPolicy)
		w.Header().Set("X-Content-Type-Options", "nosniff")

		// When a form is refused, the library needs the Referer to bring the user back to its page.
		w.Header().Set("Referrer-Policy", "same-origin")

		next.ServeHTTP(w, r)
	})
}
