// Package parts gives the packages beside middleware those parts of a Manager that its
// public API does not. It may import what middleware does, but not middleware.
package parts

import (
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

// Parts are one Manager's.
type Parts struct {
	Sessions *lifecycle.Sessions
	Cookies  *cookie.Jar
	Site     *returnurl.Site
	Requests Requests
	Backend  backend.Backend
	Log      *failurelog.Log
	ClientIP func(*http.Request) string
}

// Requests looks at a request as the Manager's gates do.
type Requests struct {
	// Admit is Check for an API endpoint, and returns the session. Its refusals are always
	// JSON, and lead back to the page that made the call. With highest set, it asks for
	// the highest available level where the application can tell.
	Admit func(r *http.Request, level store.AAL, highest bool) (*store.Session, error)
	// Gate is Require with a FormKeeper.
	Gate func(Policy, FormKeeper) func(http.Handler) http.Handler
	// RenewCookie re-issues the request's cookie if it is outdated.
	RenewCookie func(http.ResponseWriter, *http.Request)
	// IsBrowser reports whether the request loads a page.
	IsBrowser func(*http.Request) bool
	// PassesOriginCheck is the cross-origin check.
	PassesOriginCheck func(*http.Request) bool
	// Refuse returns the refusal for one of the Manager's causes, or any other error as it is.
	Refuse func(r *http.Request, cause error) error
	// TurnAway answers with an error of the Manager's, as a gate would.
	TurnAway func(http.ResponseWriter, *http.Request, error)
}

// Policy converts to and from middleware's.
type Policy struct {
	AAL              store.AAL
	MaxAge           time.Duration
	HighestAvailable bool
}

// FormKeeper is told before a gate refuses a live cookie session.
type FormKeeper interface {
	Keep(w http.ResponseWriter, r *http.Request, session uuid.UUID, refusal error)
}

// Hidden is embedded in a Manager. It adds nothing to the Manager's API, because its
// field and its method are visible only here.
type Hidden struct{ hidden *Parts }

// Hide wraps p for a Manager to embed.
func Hide(p Parts) Hidden { return Hidden{&p} }

func (h *Hidden) parts() *Parts { return h.hidden }

// Of returns the parts of a *middleware.Manager.
func Of(manager interface{ parts() *Parts }) *Parts { return manager.parts() }
