// Package browser tells what a request is for, from the headers that browsers and their
// page-loading libraries send, and redirects each in the way that it follows. It imports
// only the standard library.
package browser

import (
	"cmp"
	"fmt"
	"html"
	"net/http"
	"slices"
	"strings"
)

// FollowsRedirect reports whether the response will be shown as a page or a frame, so
// that a redirect to the login page helps. htmx is not counted: it would put the login
// page inside an element.
func FollowsRedirect(h http.Header) bool {
	mode := first(h, "Sec-Fetch-Mode")
	switch {
	case IsHTMX(h):
		return false
	case mode == "navigate" || isInertia(h):
		return true
	case first(h, "X-Up-Version") != "" && cmp.Or(first(h, "Accept"), "*/*") == "*/*": // Unpoly
		return true
	}
	return prefersHTML(h["Accept"]) && (mode == "" || isFromPageLoader(h))
}

// isFromPageLoader is false for a script's own fetch, which may ask for HTML too.
func isFromPageLoader(h http.Header) bool {
	for _, name := range []string{
		"X-Turbo-Request-Id", "Turbo-Frame", "Turbolinks-Referrer", "X-Pjax", "X-Up-Version", "Hx-History-Restore-Request",
		"Upgrade-Insecure-Requests", // a navigation that a service worker has passed on
	} {
		if first(h, name) != "" {
			return true
		}
	}
	return first(h, "X-Requested-With") == "swup"
}

// LoadsPage reports whether the request takes the window to another page.
func LoadsPage(h http.Header) bool {
	return (FollowsRedirect(h) || IsHTMX(h)) && !IsFragment(h) && first(h, "X-Inertia-Partial-Component") == ""
}

// IsFragment reports whether the URL is that of a part of a page.
func IsFragment(h http.Header) bool {
	if IsHTMX(h) {
		return first(h, "Hx-Boosted") != "true" && first(h, "Hx-History-Restore-Request") != "true"
	}
	return first(h, "Turbo-Frame") != ""
}

// IsPrefetch reports whether the request was made in case the user follows a link.
func IsPrefetch(h http.Header) bool {
	for _, name := range []string{"Sec-Purpose", "X-Sec-Purpose", "Purpose", "X-Purpose", "X-Moz"} {
		for _, value := range h[name] {
			if value = strings.ToLower(value); strings.Contains(value, "prefetch") || strings.Contains(value, "preview") {
				return true
			}
		}
	}
	return first(h, "Hx-Preloaded") == "true"
}

// WillBeSeen reports whether the response's text may be put before the user, by the browser or by
// a page's script. That of a prefetch, an image, a style sheet or a beacon is not.
func WillBeSeen(r *http.Request) bool {
	h := r.Header
	if r.Method == http.MethodHead || IsPrefetch(h) {
		return false
	}
	if !slices.Contains([]string{"", "document", "iframe", "frame", "fencedframe", "empty"}, first(h, "Sec-Fetch-Dest")) {
		return false
	}
	if mode := first(h, "Sec-Fetch-Mode"); mode == "no-cors" || mode == "websocket" {
		return false
	}
	// Over plain HTTP, and from a service worker, only Accept tells.
	accept := strings.ToLower(first(h, "Accept"))
	return !slices.ContainsFunc([]string{"image/", "audio/", "video/", "font/", "application/font-", "text/css"}, func(kind string) bool {
		return strings.HasPrefix(accept, kind) && !strings.Contains(accept, "text/html")
	})
}

// IsHTMX reports whether htmx made the request.
func IsHTMX(h http.Header) bool { return first(h, "Hx-Request") == "true" }

func isInertia(h http.Header) bool { return first(h, "X-Inertia") == "true" }

// Redirect sends the window to target, for a request that [FollowsRedirect].
func Redirect(w http.ResponseWriter, r *http.Request, target string) {
	if isInertia(r.Header) { // after a 303 it would expect one of its own pages
		w.Header().Set("X-Inertia-Location", target)
		w.WriteHeader(http.StatusConflict)
		return
	}
	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}

// DeclinePrefetch answers a prefetch of target so that following the link asks again.
// Browsers discard a prefetch that fails. Turbo shows it all the same, so it is a page
// that goes on by itself.
func DeclinePrefetch(w http.ResponseWriter, r *http.Request, target string) {
	if isInertia(r.Header) {
		Redirect(w, r, target)
		return
	}
	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(http.StatusForbidden)
	fmt.Fprintf(w, `<!doctype html><title>Continue</title><meta http-equiv="refresh" content="0;url=%[1]s">`+
		`<a href="%[1]s" data-turbo="false">Continue</a>`, html.EscapeString(target))
}

// first takes a name in canonical form.
func first(h http.Header, name string) string {
	if values := h[name]; len(values) > 0 {
		return values[0]
	}
	return ""
}
