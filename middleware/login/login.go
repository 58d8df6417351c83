// Package login is a complete login page. It serves the first sign-in, the step-up to a second factor
// and the prompt for sudo mode, to browsers and to API clients, and it limits guesses. The application
// only has to say whether a password or a code is right. If it can also deliver a message or check a
// passkey, users can sign in without a password.
//
// Create a [Flow] with [New], and mount [Flow.Browser] at the Manager's login URL. The gates then send
// users there when they need to, and the page sends them back.
//
// Hashing passwords, registration, choosing a new password and enrolling a factor remain the
// application's work. [Options.Links] lead from the page to those routes.
//
// The package may import middleware and the internal packages beside it.
package login

import (
	"context"
	"errors"
	"fmt"

	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

// A Flow serves the login page and the login API. It is safe for concurrent use.
type Flow struct {
	manager *middleware.Manager
	parts   *parts.Parts
	opts    Options
	methods methodList
	limiter *guesses.Limiter

	// formCookie holds a random text that is set each time a form is shown. See savedResult.
	formCookie cookie.Private
	misses     missCounter

	// browserCookie holds the id to which sent codes and challenges are tied. See identifyBrowser.
	browserCookie cookie.Private
	outbox        *outbox

	// These seal the ids of browser flows, the records of sent codes, and the challenges of passkeys.
	flowSealer      cookie.Sealer
	codeSealer      cookie.Sealer
	challengeSealer cookie.Sealer

	// script is Page.Script. policy is the built-in page's Content-Security-Policy, without frame-ancestors.
	script string
	policy string
}

// New returns a Flow, or an error that names the setting that is wrong. The Manager's store must be a
// store.ValueStore, because guesses are counted there.
func New(m *middleware.Manager, opts Options) (*Flow, error) {
	if err := checkManager(m); err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}
	if err := opts.check(); err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}

	opts = opts.clone()
	f := &Flow{
		manager: m,
		parts:   parts.Of(m),
		opts:    opts,
		methods: methodsFor(&opts),
		outbox:  newOutbox(),
		script:  scriptFor(&opts),
	}
	if f.parts.HasPendingLogins && opts.Account == nil {
		return nil, errors.New("login: Config.SecondFactorWithin needs Options.Account, or no login could be completed")
	}

	var err error
	f.policy, err = policyFor(&opts, f.script)
	if err != nil {
		return nil, fmt.Errorf("login: %w", err)
	}

	if err := f.deriveKeys(); err != nil {
		return nil, err
	}
	knownCookie, err := f.parts.Cookies.Private("known")
	if err != nil {
		return nil, err
	}

	f.limiter = guesses.NewLimiter(guesses.Config{
		Sessions:        f.parts.Sessions,
		Hashes:          f.hashes,
		KnownCookie:     knownCookie,
		WrongPerAddress: f.wrongPerAddress(),
	})

	// A second factor on any of the application's pages shows that the owner is there. If the store
	// fails, that has been logged, and the next second factor ends the run.
	if opts.Code != nil {
		f.parts.Sessions.AfterSecondFactor(func(ctx context.Context, identityID string) {
			_ = f.limiter.EndRun(ctx, identityID)
		})
	}
	return f, nil
}

// deriveKeys prepares the flow's sealers and cookies.
func (f *Flow) deriveKeys() (err error) {
	jar := f.parts.Cookies
	f.formCookie = jar.Form()

	f.flowSealer, err = jar.Sealer("browser flow v1")
	if err != nil {
		return err
	}
	f.codeSealer, err = jar.Sealer(sentCodeName)
	if err != nil {
		return err
	}
	f.challengeSealer, err = jar.Sealer("passkey challenge v1")
	if err != nil {
		return err
	}

	f.browserCookie, err = jar.Private("browser")
	return err
}

const defaultWrongPerAddress = 256

// wrongPerAddress returns the limit that Options.WrongPerAddress stands for, or 0 for none.
func (f *Flow) wrongPerAddress() int {
	if f.opts.WrongPerAddress != 0 {
		return max(f.opts.WrongPerAddress, 0)
	}
	if f.parts.HasClientIP {
		return defaultWrongPerAddress
	}

	// Every request may seem to come from one proxy, whose limit would then lock all users out.
	f.parts.Log.Warn("sessiongate: wrong tries from one address are not limited over all accounts; " +
		"set Config.ClientIP or login.Options.WrongPerAddress")
	return 0
}

func checkManager(m *middleware.Manager) error {
	if m == nil {
		return errors.New("the Manager is nil")
	}

	inside := parts.Of(m)
	if inside.Backend.ReadOnly != nil {
		return fmt.Errorf("Kratos has its own login flow, and is no store.ValueStore: %w", inside.Backend.ReadOnly)
	}
	if !inside.Sessions.HasValues() {
		return errors.New("guesses are counted in Config.Store, which must be a store.ValueStore")
	}
	return nil
}

// hashes returns a keyed hash of text under each of the Manager's secrets, in their order.
func (f *Flow) hashes(text string) [][]byte {
	return f.parts.Cookies.Signatures("sessiongate login v1 " + text)
}

// allowedMethods is the Allow header of the page and of the API.
const allowedMethods = "GET, HEAD, POST"
