// Package browser works out what a request is for, from the headers that browsers send and
// those that page-loading libraries add: htmx, Turbo, Inertia, Unpoly, pjax and swup. It also
// redirects each of these clients in the way that the client understands.
//
// It imports only the standard library.
package browser

import (
	"net/http"
	"strings"
)

// FollowsRedirect reports whether the response will be shown as a page or a frame, so that a
// redirect to the login page helps the user. It is false for htmx, which would put the login
// page inside an element of the current page.
func FollowsRedirect(h http.Header) bool {
	if IsHTMX(h) {
		return false
	}

	mode := headerValue(h, "Sec-Fetch-Mode")
	if mode == "navigate" || isInertia(h) || isUnpolyAcceptingAnything(h) {
		return true
	}

	// A script's own fetch may ask for HTML too. Sec-Fetch-Mode gives it away, but browsers
	// do not send that header over plain HTTP, where Accept has to decide alone.
	isFromServiceWorker := headerValue(h, "Upgrade-Insecure-Requests") != ""
	return prefersHTML(h["Accept"]) && (mode == "" || isFromServiceWorker || IsFromLibrary(h))
}

// isUnpolyAcceptingAnything reports whether Unpoly made the request and named no media type.
// Unpoly loads pages without asking for HTML.
func isUnpolyAcceptingAnything(h http.Header) bool {
	if headerValue(h, "X-Up-Version") == "" {
		return false
	}
	accept := headerValue(h, "Accept")
	return accept == "" || accept == "*/*"
}

// libraryHeaders mark the requests of page-loading libraries.
var libraryHeaders = []string{
	"X-Turbo-Request-Id",
	"Turbo-Frame",
	"Turbolinks-Referrer",
	"X-Pjax",
	"X-Up-Version",
	"Hx-History-Restore-Request",
}

// IsFromLibrary reports whether a page-loading library made the request. Such a library puts the
// response into a document that is already open, and that may have another URL.
func IsFromLibrary(h http.Header) bool {
	for _, name := range libraryHeaders {
		if headerValue(h, name) != "" {
			return true
		}
	}
	return IsHTMX(h) || headerValue(h, "X-Requested-With") == "swup"
}

// LoadsPage reports whether the request takes the window to another page, as opposed to
// calling an API or updating a part of the current page.
func LoadsPage(h http.Header) bool {
	if !FollowsRedirect(h) && !IsHTMX(h) {
		return false
	}
	isPartialReload := headerValue(h, "X-Inertia-Partial-Component") != ""
	return !IsFragment(h) && !isPartialReload
}

// IsFragment reports whether the request's URL names a part of a page. Such a URL is no place
// to send the user back to.
func IsFragment(h http.Header) bool {
	if IsHTMX(h) {
		isBoosted := headerValue(h, "Hx-Boosted") == "true"
		restoresHistory := headerValue(h, "Hx-History-Restore-Request") == "true"
		return !isBoosted && !restoresHistory
	}
	return headerValue(h, "Turbo-Frame") != ""
}

// purposeHeaders are the headers in which browsers and libraries announce a prefetch.
var purposeHeaders = []string{"Sec-Purpose", "X-Sec-Purpose", "Purpose", "X-Purpose", "X-Moz"}

// IsPrefetch reports whether the request was made in advance, in case the user follows a link.
func IsPrefetch(h http.Header) bool {
	for _, name := range purposeHeaders {
		for _, value := range h[name] {
			purpose := strings.ToLower(value)
			if strings.Contains(purpose, "prefetch") || strings.Contains(purpose, "preview") {
				return true
			}
		}
	}
	return headerValue(h, "Hx-Preloaded") == "true"
}

// WillBeSeen reports whether the browser or a page's script may show the response's text to
// the user. It is false for a HEAD request, a prefetch, an image, a style sheet, a beacon
// and the like, none of which should use up a message that is shown only once.
func WillBeSeen(r *http.Request) bool {
	h := r.Header
	if r.Method == http.MethodHead || IsPrefetch(h) {
		return false
	}

	switch headerValue(h, "Sec-Fetch-Dest") {
	case "", "document", "iframe", "frame", "fencedframe", "empty":
		// The destination is unknown, a page, a frame, or a script's fetch.
	default:
		return false
	}

	mode := headerValue(h, "Sec-Fetch-Mode")
	if mode == "no-cors" || mode == "websocket" {
		return false
	}

	// Over plain HTTP, and from a service worker, only Accept tells what is being loaded.
	return !asksForAsset(headerValue(h, "Accept"))
}

// assetTypes are the beginnings of the media types of a page's subresources.
var assetTypes = []string{"image/", "audio/", "video/", "font/", "application/font-", "text/css"}

// asksForAsset reports whether an Accept header begins with one of assetTypes and does not
// name HTML.
func asksForAsset(accept string) bool {
	accept = strings.ToLower(accept)
	if strings.Contains(accept, "text/html") {
		return false
	}

	for _, prefix := range assetTypes {
		if strings.HasPrefix(accept, prefix) {
			return true
		}
	}
	return false
}

// IsHTMX reports whether htmx made the request.
func IsHTMX(h http.Header) bool {
	return headerValue(h, "Hx-Request") == "true"
}

func isInertia(h http.Header) bool {
	return headerValue(h, "X-Inertia") == "true"
}

// headerValue is like [http.Header.Get], but saves the work of canonicalizing name, which
// must be in canonical form already.
func headerValue(h http.Header, name string) string {
	values := h[name]
	if len(values) == 0 {
		return ""
	}
	return values[0]
}
