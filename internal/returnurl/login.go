package returnurl

import (
	"cmp"
	"errors"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/store"
)

// LoginPage is Config.LoginURL and Config.DefaultReturnTo.
type LoginPage struct {
	site           *Site
	head, fragment string // the URL, cut where the parameters go
	elsewhere      bool   // so a bare path in return_to would not lead back here
	path           string // as the browser sees it
	query          url.Values
	fallback       string
}

// NewLoginPage checks both settings, either of which may be empty. Errors name the setting.
func NewLoginPage(loginURL, defaultReturnTo string, site *Site) (*LoginPage, error) {
	const mustBeURL = " must be a path that begins with /, or an absolute http or https URL"
	raw, fallback := cmp.Or(loginURL, site.Prefix()+"/self-service/login/browser"), cmp.Or(defaultReturnTo, site.Root())
	u, err := url.Parse(raw)
	if err != nil || (!isLocal(raw) && !isAbsolute(raw)) {
		return nil, errors.New("LoginURL" + mustBeURL)
	}
	if !isLocal(fallback) && !isAbsolute(fallback) {
		return nil, errors.New("DefaultReturnTo" + mustBeURL)
	}
	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || query.Has("refresh") || query.Has("aal") || query.Has("return_to") {
		return nil, errors.New("LoginURL must have a well-formed query without refresh, aal or return_to")
	}
	u.RawQuery, u.ForceQuery = query.Encode(), true
	head, fragment, hasFragment := strings.Cut(u.String(), "#")
	page := &LoginPage{site: site, head: head, elsewhere: u.IsAbs(), path: cmp.Or(u.EscapedPath(), "/"), query: query, fallback: fallback}
	if !page.elsewhere {
		page.head = site.BaseOrigin() + head
	}
	if len(query) > 0 {
		page.head += "&"
	}
	if hasFragment {
		page.fragment = "#" + fragment
	}
	return page, nil
}

// Ask is what a refusal tells the login page, which reads it with LoginIntent.
type Ask struct {
	Refresh bool
	Level   store.AAL
	// ToReferrer returns to the page that sent the request, and not to the URL asked for.
	ToReferrer bool
}

// URL returns where to send the user who made r, which may be nil.
func (p *LoginPage) URL(r *http.Request, ask Ask) string {
	var params, returnTo string
	if ask.Refresh {
		params = "refresh=true&"
	}
	if ask.Level > store.AAL1 {
		params += "aal=" + ask.Level.String() + "&"
	}
	switch {
	case r == nil:
		return strings.TrimRight(p.head+params, "?&") + p.fragment
	case ask.ToReferrer:
		returnTo = p.site.referrer(r)
	default:
		returnTo = p.site.Requested(r)
	}
	returnTo = cmp.Or(p.beyondLogin(r, returnTo), p.fallback)
	if p.elsewhere && strings.HasPrefix(returnTo, "/") {
		returnTo = p.site.origin(r) + returnTo
	}
	return p.head + params + "return_to=" + url.QueryEscape(returnTo) + p.fragment
}

// ReturnTo returns raw if users may be sent there, and otherwise the default.
func (p *LoginPage) ReturnTo(r *http.Request, raw string) string {
	return cmp.Or(p.site.Clean(r, raw), p.fallback)
}

// beyondLogin replaces the login page with where it leads. Otherwise each refused call
// from that page would nest return_to deeper.
func (p *LoginPage) beyondLogin(r *http.Request, target string) string {
	for strings.Contains(target, p.path) {
		local := target
		if !isLocal(target) {
			local = p.site.ownPath(r, target)
		}
		local, _, _ = strings.Cut(local, "#")
		path, rawQuery, _ := strings.Cut(local, "?")
		if path != p.path || !p.hasOwnQuery(rawQuery) {
			break
		}
		query, _ := url.ParseQuery(rawQuery)
		target = p.site.Clean(r, query.Get("return_to"))
	}
	return target
}

// IsRequested reports whether r asks for the login page.
func (p *LoginPage) IsRequested(r *http.Request) bool {
	path, rawQuery, _ := strings.Cut(Target(r), "?")
	return (path == p.path || p.site.Public(path) == p.path) && p.hasOwnQuery(rawQuery)
}

func (p *LoginPage) hasOwnQuery(rawQuery string) bool {
	if len(p.query) == 0 {
		return true
	}
	query, _ := url.ParseQuery(rawQuery)
	for name, values := range p.query {
		if !slices.Equal(query[name], values) {
			return false
		}
	}
	return true
}
