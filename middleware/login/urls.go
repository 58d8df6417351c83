package login

import (
	"fmt"
	"maps"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/internal/returnurl"
	"github.com/sessiongate/sessiongate/store"
)

// These parameters are the page's own, beside Kratos's return_to, refresh and aal.
const (
	// epochParam names the browser's epoch when a form was shown. Package cookie explains epochs.
	epochParam = "epoch"

	// expectCookieParam tells the page that a cookie was set at this Unix time.
	expectCookieParam = "expect_cookie"
)

// param returns a parameter from the request's query, or else from its form, as LoginIntent reads it.
func param(r *http.Request, name string) string {
	if query := r.URL.Query(); query.Has(name) {
		return query.Get(name)
	}
	return r.PostForm.Get(name)
}

// requestedLevel returns the request's parameter aal, or AAL0 if that is missing or malformed.
func requestedLevel(r *http.Request) store.AAL {
	var level store.AAL
	_ = level.UnmarshalText([]byte(param(r, "aal")))
	return level
}

// flowParams returns the parameters that the next request needs in order to go on with the flow.
func (s *step) flowParams() url.Values {
	params := url.Values{"return_to": {s.intent.ReturnTo}}
	if s.intent.Refresh {
		params.Set("refresh", "true")
	}
	if s.level > store.AAL1 {
		params.Set("aal", s.level.String())
	}
	return params
}

// applicationParams returns the parameters that are the application's own, such as a language.
func (s *step) applicationParams() url.Values {
	query := s.r.URL.Query()
	for _, name := range []string{"return_to", "refresh", "aal", epochParam, expectCookieParam} {
		query.Del(name)
	}
	return query
}

// actionURL returns [Page.Action].
func (s *step) actionURL(params url.Values) string {
	query := s.applicationParams()
	maps.Copy(query, params)
	query.Set(epochParam, s.parts.Cookies.Epoch(s.r.Header["Cookie"]))
	action := "?" + query.Encode()

	// The page is about to become part of a document that may have another path.
	if browser.IsFromLibrary(s.r.Header) {
		path, _, _ := strings.Cut(returnurl.Target(s.r), "?")
		return s.parts.Site.Clean(s.r, s.parts.Site.Public(path)) + action
	}
	return action
}

// loginURL returns the address of the login page, which asks for level and then leads on to where this
// step would.
func (s *step) loginURL(level store.AAL) *url.URL {
	return s.loginURLFor(returnurl.Ask{Level: level})
}

func (s *step) loginURLFor(ask returnurl.Ask) *url.URL {
	// The Manager has checked that its login URL parses.
	u, _ := url.Parse(s.parts.LoginPage.URL(nil, ask))

	query := s.applicationParams()
	query.Del("flow")
	query.Set("return_to", s.intent.ReturnTo)
	maps.Copy(query, u.Query())

	u.RawQuery = query.Encode()
	return u
}

// nextURL returns where a browser goes after a right secret.
func (s *step) nextURL(isPending bool) string {
	// A browser that has sent none of our cookies may be blocking them, and one at a host outside the
	// cookie's domain will drop it. Only the login page can tell the user so.
	mayDropCookie := !s.hasFormCookie() || s.parts.Cookies.HasDomain()
	checksCookie := s.intent.Session == nil && mayDropCookie
	if !isPending && !checksCookie {
		return s.intent.ReturnTo
	}

	// The page that a pending user is to return to may have no gate, and so would not ask for more.
	level := store.AAL1
	if isPending {
		level = store.AAL2
	}

	next := s.loginURL(level)
	if checksCookie {
		expectCookie(next)
	}
	return next.String()
}

// urlForCode returns where a browser goes once it has asked for a code. That is the same prompt again.
func (s *step) urlForCode() string {
	next := s.loginURLFor(returnurl.Ask{Level: s.level, Refresh: s.intent.Refresh})
	if !s.hasFormCookie() {
		expectCookie(next)
	}
	return next.String()
}

// expectCookie tells the login page at that URL that a cookie has just been set.
func expectCookie(next *url.URL) {
	next.RawQuery += fmt.Sprintf("&%s=%d", expectCookieParam, time.Now().Unix())
}

// hasDroppedCookie reports whether the browser has just been given a cookie for a session or for a sent
// code, and has come back without it.
func (s *step) hasDroppedCookie() bool {
	// The URL stays in the history, and its session may since have ended in the ordinary way.
	setAt, err := strconv.ParseInt(s.r.URL.Query().Get(expectCookieParam), 10, 64)
	if err != nil || time.Since(time.Unix(setAt, 0)) > time.Minute {
		return false
	}

	cookies := s.r.Header["Cookie"]
	return s.intent.Session == nil && !s.parts.Cookies.HasSignedOut(cookies) && s.browserCookie.Get(cookies) == ""
}

// absolute makes a URL absolute, for a script that may run on another origin.
func (s *step) absolute(target string) string {
	if !strings.HasPrefix(target, "/") {
		return target
	}

	site := s.parts.Site
	origin := strings.TrimSuffix(site.Absolute(s.r, "/"), site.Root())
	return origin + target
}
