// Package parts gives the packages below middleware, such as login and oryapi, access to the
// insides of a Manager without adding to its public API. It may import what middleware imports,
// but not middleware itself.
package parts

import (
	"context"
	"net/http"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/failurelog"
	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/store"
)

// Parts holds the insides of one Manager.
type Parts struct {
	Sessions  *lifecycle.Sessions
	Cookies   *cookie.Jar
	Site      *returnurl.Site
	Requests  Requests
	Backend   backend.Backend
	Log       *failurelog.Log
	LoginPage *returnurl.LoginPage

	// ClientIP is Config.ClientIP or its default. HasClientIP says that the application has set it.
	ClientIP    func(*http.Request) string
	HasClientIP bool

	// HasPendingLogins says that Config.SecondFactorWithin is set.
	HasPendingLogins bool

	// TrustsBrowsers says that Config.TrustBrowserFor is set.
	TrustsBrowsers bool
}

// Requests judges and answers requests in the way that the Manager's gates do. The type requests
// in middleware/parts.go implements it.
type Requests interface {
	// Admit is Manager.Check for an API endpoint, and returns the request's session. Its
	// refusals are always JSON, and lead back to the page that made the call. If highest is set
	// and the application has Config.AvailableAAL, it asks for the user's highest level.
	Admit(r *http.Request, level store.AAL, highest bool) (*store.Session, error)

	// AdmitEvenIfPending is like Admit for an endpoint that asks for no level, and that also serves a
	// login which waits for its second factor.
	AdmitEvenIfPending(r *http.Request) (*store.Session, error)

	// Login, LoginToken and Reauthenticate are the Manager's methods of those names, except that the
	// authentication has to be confirmed.
	Login(w http.ResponseWriter, r *http.Request, auth Authentication) (Grant, error)
	LoginToken(r *http.Request, auth Authentication) (Grant, error)
	Reauthenticate(w http.ResponseWriter, r *http.Request, auth Authentication) (Grant, error)

	// Gate is Manager.Require, except that forms is told of each refusal before it is sent.
	Gate(p Policy, forms FormKeeper) func(http.Handler) http.Handler

	// RenewCookie issues the request's session cookie again if it is outdated.
	RenewCookie(w http.ResponseWriter, r *http.Request)

	// NamesOtherUser reports whether the request carries a user token that is not for its session's user.
	NamesOtherUser(r *http.Request) bool

	// ContextOf returns the request's context, in which events name the request's client. Behind Load,
	// Extract or a gate, the request's own context already does that.
	ContextOf(r *http.Request) context.Context

	// IsBrowser reports whether the request loads a page, and so can be redirected.
	IsBrowser(r *http.Request) bool

	// PassesOriginCheck reports whether the request passes the cross-origin check.
	PassesOriginCheck(r *http.Request) bool

	// Refuse returns a Refusal if cause is one of the Manager's reasons for refusing a request.
	// It returns any other error as it is.
	Refuse(r *http.Request, cause error) error

	// TurnAway writes the response that a gate would write for an error from the Manager.
	TurnAway(w http.ResponseWriter, r *http.Request, err error)
}

// An Authentication is a method that a user has just completed.
type Authentication struct {
	Identity store.Identity
	Method   store.Method

	// ChoosesLifetime has Config.Lifetime choose the session's lifetime, even if the session already exists.
	ChoosesLifetime bool

	// Confirm may be nil. See [lifecycle.Authentication].
	Confirm func() error
}

// Grant has the same fields as middleware.Grant, so that each converts to the other.
type Grant struct {
	Session *store.Session
	Token   string
	Pending bool
}

// Policy has the same fields as middleware.Policy, so that each converts to the other.
type Policy struct {
	AAL              store.AAL
	MaxAge           time.Duration
	HighestAvailable bool
	SameUser         bool
}

// A FormKeeper can save the form of a request that a gate is about to refuse.
type FormKeeper interface {
	// Keep is called before the refusal is written, and only for a live cookie session.
	Keep(w http.ResponseWriter, r *http.Request, session uuid.UUID, refusal error)
}

// Hidden carries the Parts inside a Manager, which embeds it. It adds nothing to the Manager's
// API, because its field and its method are visible only in this package.
type Hidden struct {
	hidden *Parts
}

// Hide wraps p for a Manager to embed.
func Hide(p Parts) Hidden {
	return Hidden{hidden: &p}
}

func (h *Hidden) parts() *Parts {
	return h.hidden
}

// Of returns the Parts of a *middleware.Manager.
func Of(manager interface{ parts() *Parts }) *Parts {
	return manager.parts()
}
