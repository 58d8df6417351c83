package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/draft"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// rememberedLifespan is how long a session lasts if the user asks to be remembered.
const rememberedLifespan = 30 * 24 * time.Hour

// trustBrowserFor is how long a browser may skip the second factor if the user asks for that.
const trustBrowserFor = 30 * 24 * time.Hour

// app holds what the handlers share.
type app struct {
	// These fields come from the library.
	sessions    *middleware.Manager
	login       *login.Flow
	keyDraft    *draft.Draft
	pendingTOTP *middleware.Value[[]byte]
	unsaved     *middleware.Value[unsavedNotices]

	// These fields belong to the application.
	accounts   accounts
	sudoMaxAge time.Duration
	log        *slog.Logger
	stopping   <-chan struct{} // It is closed when the server begins to shut down.
}

// newApp sets the library up for a server that listens on addr until ctx is canceled.
func newApp(ctx context.Context, opts options, data storage, addr net.Addr, log *slog.Logger) (*app, error) {
	secrets, err := cookieSecrets(ctx, opts, data.table)
	if err != nil {
		return nil, err
	}

	a := &app{
		accounts:   accounts{table: data.table},
		sudoMaxAge: opts.privilegedMaxAge,
		log:        log,
		stopping:   ctx.Done(),
	}

	config := middleware.Config{
		Store:   data.sessions,
		Secrets: secrets,

		// Plain HTTP on any address but loopback is expected to be behind a TLS proxy.
		InsecureCookie: !opts.usesTLS() && isLoopback(addr),

		// Closing the browser signs the user out, unless the user asked to be remembered.
		TransientCookie: true,
		Lifetime:        rememberMe,

		AvailableAAL:       a.availableAAL,
		SecondFactorWithin: opts.secondFactorWithin,
		TrustBrowserFor:    trustBrowserFor,

		ErrorHandler: a.handleRefusal,
		OnEvent:      a.audit,
		Logger:       log,
	}
	if opts.usesTLS() {
		config.DeviceBindingPath = devicePath
	}

	a.sessions, err = middleware.New(config)
	if err != nil {
		// The secrets are the only part of the configuration that the user can get wrong.
		return nil, fmt.Errorf("SESSIONGATE_SECRETS: %w", err)
	}

	a.keyDraft = draft.New(a.sessions, "SSH key", "title", "key")
	a.pendingTOTP = middleware.NewValue[[]byte](a.sessions, "pending TOTP secret")
	a.unsaved = middleware.NewValue[unsavedNotices](a.sessions, "unsaved forms")

	a.login, err = login.New(a.sessions, a.loginOptions())
	if err != nil {
		return nil, err
	}
	return a, nil
}

// cookieSecrets returns the secrets from the environment. If there are none, it returns a random
// secret that is kept in the table, so that copies of the example that share a Redis agree on it.
func cookieSecrets(ctx context.Context, opts options, t table) ([]string, error) {
	if opts.secrets != "" {
		return strings.Split(opts.secrets, ","), nil
	}

	secret, err := updateRow(ctx, t, "secret", func(secret *string) error {
		if *secret == "" {
			*secret = rand.Text() + rand.Text()
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	return []string{secret}, nil
}

// rememberMe implements [middleware.Config.Lifetime]. It gives a long session to a user who ticked
// the box on the login page.
func rememberMe(r *http.Request, _ store.Identity, usual middleware.Lifetime) middleware.Lifetime {
	if r.PostFormValue("remember") != "" {
		return middleware.Lifetime{Lifespan: rememberedLifespan}
	}
	return usual
}

// availableAAL implements [middleware.Config.AvailableAAL]. It returns the highest level that the
// user can reach.
func (a *app) availableAAL(ctx context.Context, id store.Identity) (store.AAL, error) {
	acct, err := a.accounts.byIdentity(ctx, id)
	if err != nil {
		return store.AAL1, err
	}

	if acct.hasSecondFactor() {
		return store.AAL2, nil
	}
	return store.AAL1, nil
}

// audit implements [middleware.Config.OnEvent]. It logs failed logins and the events that concern a
// known user, and warns of a cookie that may have been stolen.
func (a *app) audit(ctx context.Context, e middleware.Event) {
	if e.IdentityID == "" && e.Kind != middleware.EventLoginFailure {
		return
	}

	log := a.log.With("identity", e.IdentityID, "session", e.SessionID, "reason", e.Reason,
		"address", e.IPAddress, "user_agent", e.UserAgent)

	if errors.Is(e.Cause, middleware.ErrNoDeviceProof) {
		log.WarnContext(ctx, "a cookie came without proof of its device")
		return
	}
	log.InfoContext(ctx, string(e.Kind), "method", e.Method)
}
