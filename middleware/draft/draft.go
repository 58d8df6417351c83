// Package draft lets a form survive a detour through the login page.
//
// A user may spend a long time on a form, so that sudo mode has run out when they submit it. The gate
// then sends them to the login page, and what they typed would be lost. A [Draft] saves the fields
// that the application names, and the form's page fills them in again when the user comes back.
//
// The form is never sent again automatically. The user reads it and submits it once more. Otherwise a
// thief with the session could leave a request waiting for the next time that the owner enters sudo
// mode.
//
// The package may import middleware and the internal packages beside it.
package draft

import (
	"crypto/sha256"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/middleware"
)

// lifetime is how long a draft and its cookie are kept.
const lifetime = 15 * time.Minute

// A Draft saves selected fields of a form when [Draft.Require] sends a signed-in user to the login
// page, so that [Draft.Take] can fill the form in again afterwards. Create one Draft for each form
// with [New]. A Draft is safe for concurrent use.
type Draft struct {
	manager *middleware.Manager
	parts   *parts.Parts
	name    string
	fields  []string
}

// New declares a form, and names the fields of it that may be saved. Leave passwords out. New panics
// if it is given no name or no field, or if the Manager's store is not a store.ValueStore.
func New(m *middleware.Manager, name string, fields ...string) *Draft {
	if name == "" || len(fields) == 0 || slices.Contains(fields, "") {
		panic("draft: New needs a name and at least one field, none of them empty")
	}
	if m == nil || !parts.Of(m).Sessions.HasValues() {
		panic("draft: New needs a Manager whose Config.Store is a store.ValueStore")
	}

	return &Draft{
		manager: m,
		parts:   parts.Of(m),
		name:    name,
		fields:  slices.Clone(fields),
	}
}

// Require is like [middleware.Manager.Require], for the route that the form posts to. Before it sends
// a signed-in user to the login page, it saves the form's named fields.
//
// Files are never saved. Nothing is saved if the request has no Referer, if the form is larger than
// 1 MiB, if the named fields together exceed 64 KiB, or if the form has another user's token.
//
// Each page has one draft, so of two tabs on one URL, the later post wins. The user returns to the page
// that showed the form. If that page can be the answer to a POST, serve a GET at its address too.
func (d *Draft) Require(p middleware.Policy) func(http.Handler) http.Handler {
	return d.parts.Requests.Gate(parts.Policy(p), keeper{Draft: d})
}

// Take returns the fields that were saved when this browser posted the form from this page, in this
// session and within the last 15 minutes. Call it from the form's page, before writing the response.
// The fields are the user's own input, and have not been checked.
//
// Take also deletes the fields, unless the user would not see the response, as with a prefetch. If
// none are waiting, it returns nil without calling the store. If the store is unavailable, it returns
// a [*middleware.Refusal].
func (d *Draft) Take(w http.ResponseWriter, r *http.Request) (url.Values, error) {
	keyCookie := d.cookie(d.cookieKind(d.pageOf(r)))
	key := keyCookie.Get(r.Header["Cookie"])
	if key == "" {
		return nil, nil
	}

	// LoginIntent finds the session even without Load, and reports no refusal if there is none.
	intent, err := d.manager.LoginIntent(r)
	if intent.Session == nil || intent.Pending {
		return nil, err
	}

	willBeSeen := browser.WillBeSeen(r)
	fields, err := listOf(d.parts.Sessions, intent.Session.ID).take(r.Context(), []byte(key), willBeSeen)
	if err != nil {
		return nil, d.parts.Requests.Refuse(r, err)
	}

	caching.Forbid(w.Header())
	if willBeSeen {
		keyCookie.Remove(w.Header(), r.Header["Cookie"])
	}
	return fields, nil
}

// pageOf returns the address of the page on which the response to r will be shown.
func (d *Draft) pageOf(r *http.Request) string {
	// A script such as htmx may fetch the form into the page that the user is already on.
	if browser.IsFragment(r.Header) {
		return d.parts.Site.SentFrom(r)
	}
	return d.parts.Site.Public(returnurl.Target(r))
}

// cookieKind names the cookie that holds the key to a page's draft. Each page has a cookie of its own,
// so that tabs on different pages do not overwrite each other's drafts.
func (d *Draft) cookieKind(page string) string {
	page, _, _ = strings.Cut(page, "#")
	page = strings.TrimSuffix(page, "?")

	sum := sha256.Sum256(fmt.Appendf(nil, "%q %s", d.name, page))
	return fmt.Sprintf("draft-%x", sum[:8])
}

func (d *Draft) cookie(kind string) *cookie.Private {
	// This cannot fail, because the Manager has already made cookies from the same secrets.
	c, _ := d.parts.Cookies.Private(kind)
	return &c
}
