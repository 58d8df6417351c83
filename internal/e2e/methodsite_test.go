package e2e

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/go-webauthn/webauthn/webauthn"

	"github.com/sessiongate/sessiongate/internal/e2e/recipes"
	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// These lead to the two prompts for sudo mode, and from there to /methods.
const (
	confirmPage      = testapp.LoginPath + "?refresh=true&return_to=/methods"
	secondFactorPage = confirmPage + "&aal=aal2"
)

// A codeInbox receives the codes that a login flow sends.
type codeInbox chan login.Message

// turnOnSentCodes lets every name but "nobody" have a code. Sending to "unreachable" fails.
func turnOnSentCodes(opts *login.Options) codeInbox {
	inbox := make(codeInbox, 32)

	opts.Lookup = func(_ context.Context, identifier string) (store.Identity, error) {
		if identifier == "nobody" {
			return store.Identity{}, login.ErrWrong
		}
		return store.Identity{ID: identifier}, nil
	}
	opts.SendCode = func(_ context.Context, m login.Message) error {
		if m.Identity.ID == "unreachable" {
			return errors.New("the mail server is down")
		}
		inbox <- m
		return nil
	}
	return inbox
}

// next waits for the next code.
func (inbox codeInbox) next(t *testing.T) string {
	t.Helper()

	select {
	case m := <-inbox:
		return m.Code
	case <-time.After(time.Minute):
		t.Fatal("no code was sent")
		return ""
	}
}

func (inbox codeInbox) wantEmpty(t *testing.T) {
	t.Helper()

	if len(inbox) > 0 {
		t.Errorf("%d codes too many were sent", len(inbox))
	}
}

// A methodSite has passwords, sent codes, the passkey recipe and trusted browsers. The password of every
// user is "right". Only "tess" has an authenticator app and recovery codes, and only "nora" has no password.
//
// Its page /methods shows the session, as in "alice aal2 password+webauthn."
type methodSite struct {
	*testapp.App

	// origin is the site's URL for a browser. WebAuthn does not work at an IP address.
	origin string

	keys  *memoryKeys
	inbox codeInbox
}

// A siteChange alters the settings of a methodSite before it starts.
type siteChange func(*middleware.Config, *login.Options)

func newMethodSite(t *testing.T, changes ...siteChange) *methodSite {
	keys := &memoryKeys{keys: map[string][]webauthn.Credential{}}
	s := &methodSite{keys: keys}

	cfg := middleware.Config{
		AvailableAAL:       s.availableAAL,
		SecondFactorWithin: 5 * time.Minute,
		TrustBrowserFor:    24 * time.Hour,
		Lifetime:           rememberForAYear,
	}

	opts := new(testapp.Directory).Options()
	opts.Account = s.account
	opts.Remember = true
	s.inbox = turnOnSentCodes(&opts)

	// The relying party is filled in below, because its origin has the server's port.
	party := new(webauthn.WebAuthn)
	passkeys := recipes.Passkeys{WebAuthn: party, Keys: keys}
	opts.Passkeys = &login.Passkeys{Begin: passkeys.Begin, Finish: passkeys.Finish}

	for _, change := range changes {
		change(&cfg, &opts)
	}
	s.App = testapp.New(t, cfg).WithLogin(opts)
	s.origin = onLocalhost(s.URL)

	configured, err := webauthn.New(&webauthn.Config{RPID: "localhost", RPDisplayName: "Test", RPOrigins: []string{s.origin}})
	must(t, err)
	*party = *configured

	enrolment := &recipes.Enrolment{Passkeys: passkeys, Sessions: s.Manager, Flow: s.Flow}
	enrolment.Mount(s.Mux)

	s.Mux.Handle("GET /methods", s.RequireActive(http.HandlerFunc(showMethods)))
	return s
}

func (s *methodSite) account(_ context.Context, id store.Identity) (login.Account, error) {
	account := login.Account{Identifier: id.ID, NoPassword: id.ID == "nora", Passkey: len(s.keys.of(id.ID)) > 0}
	if id.ID == "tess" {
		account.Codes = []string{store.MethodTOTP, store.MethodLookupSecret}
	}
	return account, nil
}

func (s *methodSite) availableAAL(ctx context.Context, id store.Identity) (store.AAL, error) {
	account, err := s.account(ctx, id)
	if account.Passkey || len(account.Codes) > 0 {
		return store.AAL2, err
	}
	return store.AAL1, err
}

func rememberForAYear(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
	if r.PostFormValue("remember") != "" {
		usual.Lifespan = 365 * 24 * time.Hour
	}
	return usual
}

// withoutPendingLogins lets a password alone sign in a user who has a second factor.
func withoutPendingLogins(cfg *middleware.Config, _ *login.Options) {
	cfg.SecondFactorWithin = 0
}

func showMethods(w http.ResponseWriter, r *http.Request) {
	session, _ := middleware.SessionFrom(r.Context())

	var names []string
	for _, m := range session.Methods {
		names = append(names, m.Name)
	}

	remembered := ""
	if time.Until(session.ExpiresAt) > 300*24*time.Hour {
		remembered = ", remembered"
	}
	fmt.Fprintf(w, "%s %s %s%s.", session.Identity.ID, session.AAL, strings.Join(names, "+"), remembered)
}
