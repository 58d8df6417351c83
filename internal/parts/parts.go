// Package parts gives the packages beside middleware those parts of a Manager that its
// public API does not. It may import what middleware does, but not middleware.
package parts

import (
	"net/http"

	"github.com/sessiongate/sessiongate/internal/backend"
	"github.com/sessiongate/sessiongate/internal/cookie"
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
	ClientIP func(*http.Request) string
}

// Requests looks at a request as the Manager's gates do.
type Requests interface {
	// Admit is Check for an API endpoint, and returns the session. Its refusals are always
	// JSON, and lead back to the page that made the call. With highest set, it asks for
	// the highest available level where the application can tell.
	Admit(r *http.Request, level store.AAL, highest bool) (*store.Session, error)
	// RenewCookie re-issues the request's cookie if it is outdated.
	RenewCookie(w http.ResponseWriter, r *http.Request)
	// IsBrowser reports whether r loads a page.
	IsBrowser(r *http.Request) bool
	// CheckOrigin returns the refusal that Login would give to another site's request, or nil.
	CheckOrigin(r *http.Request) error
	// TurnAway answers with an error of the Manager's, as a gate would.
	TurnAway(w http.ResponseWriter, r *http.Request, err error)
}

// Hidden is embedded in a Manager. It adds nothing to the Manager's API, because its
// field and its method are visible only here.
type Hidden struct{ hidden *Parts }

// Hide wraps p for a Manager to embed.
func Hide(p Parts) Hidden { return Hidden{&p} }

func (h *Hidden) parts() *Parts { return h.hidden }

// Of returns the parts of a *middleware.Manager.
func Of(manager interface{ parts() *Parts }) *Parts { return manager.parts() }
