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

// A LoginPage builds the URLs that send users to the login page, and decides where they return
// to afterwards. It is safe for concurrent use.
type LoginPage struct {
	site            *Site
	defaultReturnTo string

	// The parameters of a URL go between beforeParams, which ends in "?" or "&", and fragment,
	// which is empty or begins with "#".
	beforeParams string
	fragment     string

	// isAbsolute is true if Config.LoginURL names a host. A bare path in return_to might then
	// not lead back to this site.
	isAbsolute bool

	// path and query come from Config.LoginURL, and identify a request for the login page.
	path  string
	query url.Values
}

// NewLoginPage returns the LoginPage for Config.LoginURL and Config.DefaultReturnTo. If they are
// empty, they default to Kratos's path for a browser login and to the site's front page. An
// error begins with the name of the setting that is invalid.
func NewLoginPage(loginURL, defaultReturnTo string, site *Site) (*LoginPage, error) {
	loginURL = cmp.Or(loginURL, site.Prefix()+"/self-service/login/browser")
	defaultReturnTo = cmp.Or(defaultReturnTo, site.Root())

	const mustBeURL = " must be a path that begins with /, or an absolute http or https URL"
	u, err := url.Parse(loginURL)
	if err != nil || !isLocalOrAbsolute(loginURL) {
		return nil, errors.New("LoginURL" + mustBeURL)
	}
	if !isLocalOrAbsolute(defaultReturnTo) {
		return nil, errors.New("DefaultReturnTo" + mustBeURL)
	}

	query, err := url.ParseQuery(u.RawQuery)
	if err != nil || query.Has("refresh") || query.Has("aal") || query.Has("return_to") {
		return nil, errors.New("LoginURL must have a well-formed query without refresh, aal or return_to")
	}

	beforeParams, fragment := cutAfterQuery(*u, query)
	if !u.IsAbs() {
		beforeParams = site.BaseOrigin() + beforeParams
	}

	return &LoginPage{
		site:            site,
		defaultReturnTo: defaultReturnTo,
		beforeParams:    beforeParams,
		fragment:        fragment,
		isAbsolute:      u.IsAbs(),
		path:            cmp.Or(u.EscapedPath(), "/"),
		query:           query,
	}, nil
}

func isLocalOrAbsolute(raw string) bool {
	return isLocal(raw) || isAbsolute(raw)
}

// cutAfterQuery formats u with the given query, and slices the result at the place where more
// parameters can be inserted.
func cutAfterQuery(u url.URL, query url.Values) (beforeParams, fragment string) {
	u.RawQuery = query.Encode()
	u.ForceQuery = true

	beforeParams, fragment, hasFragment := strings.Cut(u.String(), "#")
	if len(query) > 0 {
		beforeParams += "&"
	}
	if hasFragment {
		fragment = "#" + fragment
	}
	return beforeParams, fragment
}

// Ask is what a refusal tells the login page, which reads it with Manager.LoginIntent.
type Ask struct {
	// Refresh asks the user to authenticate again although they are signed in.
	Refresh bool

	// Level is the assurance level to reach. It is sent only if it is above AAL1.
	Level store.AAL

	// ToReferrer returns the user to the page that sent the request, in place of the URL
	// that the request asked for.
	ToReferrer bool
}

// URL returns the URL of the login page for the user who made r. If r is nil, the URL has no
// return_to parameter.
func (p *LoginPage) URL(r *http.Request, ask Ask) string {
	var params string
	if ask.Refresh {
		params = "refresh=true&"
	}
	if ask.Level > store.AAL1 {
		params += "aal=" + ask.Level.String() + "&"
	}

	if r == nil {
		return strings.TrimRight(p.beforeParams+params, "?&") + p.fragment
	}

	returnTo := p.returnToParam(r, ask)
	return p.beforeParams + params + "return_to=" + url.QueryEscape(returnTo) + p.fragment
}

// returnToParam returns the URL to which the user who made r should come back after signing in.
func (p *LoginPage) returnToParam(r *http.Request, ask Ask) string {
	var returnTo string
	if ask.ToReferrer {
		returnTo = p.site.referrer(r)
	} else {
		returnTo = p.site.Requested(r)
	}

	returnTo = p.skipLoginPage(r, returnTo)
	if returnTo == "" {
		returnTo = p.defaultReturnTo
	}

	if p.isAbsolute && strings.HasPrefix(returnTo, "/") {
		return p.site.origin(r) + returnTo
	}
	return returnTo
}

// skipLoginPage returns target, unless target is the login page. Then it returns the place to
// which that page leads, or "" if it leads nowhere safe. Without this, each refused call from
// the login page would nest return_to one level deeper.
func (p *LoginPage) skipLoginPage(r *http.Request, target string) string {
	// The condition is only a quick test that spares most targets from being parsed.
	for strings.Contains(target, p.path) {
		local := target
		if !isLocal(target) {
			local = p.site.localPath(r, target)
		}

		local, _, _ = strings.Cut(local, "#")
		path, rawQuery, _ := strings.Cut(local, "?")
		if path != p.path || !p.matchesQuery(rawQuery) {
			break
		}

		query, _ := url.ParseQuery(rawQuery) // Malformed parameters are skipped.
		target = p.site.Clean(r, query.Get("return_to"))
	}
	return target
}

// ReturnTo returns where to send a user who has signed in, given the raw value of the return_to
// parameter. If [Site.Clean] rejects that value, the result is Config.DefaultReturnTo.
func (p *LoginPage) ReturnTo(r *http.Request, raw string) string {
	return cmp.Or(p.site.Clean(r, raw), p.defaultReturnTo)
}

// IsRequested reports whether r asks for the login page.
func (p *LoginPage) IsRequested(r *http.Request) bool {
	path, rawQuery, _ := strings.Cut(Target(r), "?")
	if path != p.path && p.site.Public(path) != p.path {
		return false
	}
	return p.matchesQuery(rawQuery)
}

// matchesQuery reports whether rawQuery has every parameter of Config.LoginURL, with the same
// values. It may have other parameters too.
func (p *LoginPage) matchesQuery(rawQuery string) bool {
	if len(p.query) == 0 {
		return true
	}

	query, _ := url.ParseQuery(rawQuery) // Malformed parameters are skipped.
	for name, values := range p.query {
		if !slices.Equal(query[name], values) {
			return false
		}
	}
	return true
}
