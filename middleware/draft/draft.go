// Package draft lets a form survive the login page. When a gate sends a form's post there, as
// when sudo mode has run out, the fields that the application names are kept, and the form's page
// can fill them in again.
//
// Nothing is ever sent again by itself: the user reads the form and submits it. Otherwise a thief
// could leave a request waiting for the owner's next sudo.
//
// The package may import middleware and the internal packages beside it.
package draft

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"slices"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/caching"
	"github.com/sessiongate/sessiongate/internal/cookie"
	"github.com/sessiongate/sessiongate/internal/parts"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/middleware"
)

const lifetime = 15 * time.Minute

// Draft is one form's. It is safe for concurrent use.
type Draft struct {
	manager *middleware.Manager
	parts   *parts.Parts
	name    string
	fields  []string
}

// New declares a form, and the fields of it that may be kept. Leave passwords out. It panics
// without a name or a field, or unless the Manager's store is a store.ValueStore.
func New(m *middleware.Manager, name string, fields ...string) *Draft {
	switch {
	case name == "" || len(fields) == 0 || slices.Contains(fields, ""):
		panic("draft: New needs a name and at least one field, none of them empty")
	case m == nil || !parts.Of(m).Sessions.HasValues():
		panic("draft: New needs a Manager whose Config.Store is a store.ValueStore")
	}
	return &Draft{m, parts.Of(m), name, slices.Clone(fields)}
}

// Require is [middleware.Manager.Require], except that when it sends a live session's form post
// to the login page, it first keeps the named fields. Files are not kept. Nor is anything of a
// form that has no Referer or is larger than 1 MiB, or whose named fields pass 64 KiB.
func (d *Draft) Require(p middleware.Policy) func(http.Handler) http.Handler {
	return d.parts.Requests.Gate(parts.Policy(p), keeper{d})
}

// keeper keeps Keep out of the Draft's API.
type keeper struct{ *Draft }

// Keep fails in silence, since the refusal goes out all the same. The store's failures are logged.
func (d keeper) Keep(w http.ResponseWriter, r *http.Request, session uuid.UUID, refusal error) {
	f, ok := errors.AsType[*middleware.Refusal](refusal)
	page, cookieLines := d.parts.Site.SentFrom(r), r.Header["Cookie"]
	if !ok || f.RedirectURL == "" || (!f.Browser && !browser.IsHTMX(r.Header)) || page == "" {
		return
	}
	fields := readFields(r, d.fields)
	if len(fields) == 0 {
		return
	}
	// The key follows from the fields. So both copies of a double click make one draft, and nobody
	// can put other fields behind a cookie that a browser holds.
	kind := d.cookieKind(page)
	key := d.parts.Cookies.Signatures(fmt.Sprintf("sessiongate draft v1 %s %s %s", session, kind, fields.Encode()))[0]
	keyCookie := d.cookie(kind)
	gone, err := listOf(d.parts.Sessions, session).add(r.Context(), kind, key, fields, []byte(keyCookie.Get(cookieLines)))
	if err != nil {
		return
	}
	for _, kind := range gone {
		d.cookie(kind).Remove(w.Header(), cookieLines)
	}
	keyCookie.Set(w.Header(), string(key), lifetime)
}

// Take returns the fields that were kept when this browser posted the form from this page, in this
// session and the last 15 minutes. They are then gone, unless the request is a prefetch or cannot
// show them. It returns nil if none wait, which costs no call to the store, and a
// [*middleware.Refusal] if the store is unavailable. Call it before writing the response.
//
// The fields are the user's input, and have not been checked.
func (d *Draft) Take(w http.ResponseWriter, r *http.Request) (url.Values, error) {
	page := d.parts.Site.Public(returnurl.Target(r))
	if browser.IsFragment(r.Header) {
		page = d.parts.Site.SentFrom(r)
	}
	keyCookie := d.cookie(d.cookieKind(page))
	key := keyCookie.Get(r.Header["Cookie"])
	if key == "" {
		return nil, nil
	}
	intent, err := d.manager.LoginIntent(r) // which needs no Load, and reports no refusal for a guest
	if intent.Session == nil {
		return nil, err
	}
	useUp := browser.WillBeSeen(r)
	fields, err := listOf(d.parts.Sessions, intent.Session.ID).take(r.Context(), []byte(key), useUp)
	if err != nil {
		return nil, d.parts.Requests.Refuse(r, err)
	}
	if caching.Forbid(w.Header()); useUp {
		keyCookie.Remove(w.Header(), r.Header["Cookie"])
	}
	return fields, nil
}

// cookieKind gives each page a cookie of its own, so that two tabs cannot overwrite each other's.
func (d *Draft) cookieKind(page string) string {
	page, _, _ = strings.Cut(page, "#")
	sum := sha256.Sum256(fmt.Appendf(nil, "%q %s", d.name, strings.TrimSuffix(page, "?")))
	return fmt.Sprintf("draft-%x", sum[:8])
}

func (d *Draft) cookie(kind string) *cookie.Private {
	c, _ := d.parts.Cookies.Private(kind) // the secrets have made the Manager's own
	return &c
}
