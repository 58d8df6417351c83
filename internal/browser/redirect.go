package browser

import (
	"fmt"
	"html"
	"net/http"
)

// Redirect sends the browser's window to target. It is for a request of which
// [FollowsRedirect] is true.
func Redirect(w http.ResponseWriter, r *http.Request, target string) {
	// After a 303, Inertia would expect one of its own pages. A 409 with this header makes
	// it load target in the window.
	if isInertia(r.Header) {
		w.Header().Set("X-Inertia-Location", target)
		w.WriteHeader(http.StatusConflict)
		return
	}

	w.Header().Set("Location", target)
	w.WriteHeader(http.StatusSeeOther)
}

// continuePage is the format of a page that goes on to the URL in its one argument.
const continuePage = `<!doctype html><title>Continue</title>` +
	`<meta http-equiv="refresh" content="0;url=%[1]s">` +
	`<a href="%[1]s" data-turbo="false">Continue</a>`

// DeclinePrefetch answers a prefetch of target in such a way that the client requests target
// again if the user follows the link.
//
// Browsers discard a prefetch that fails, so the status is 403. Turbo shows a failed prefetch
// all the same, so the body is a page that goes on to target by itself.
func DeclinePrefetch(w http.ResponseWriter, r *http.Request, target string) {
	if isInertia(r.Header) {
		Redirect(w, r, target)
		return
	}

	w.Header().Set("Content-Type", "text/html; charset=utf-8")
	w.WriteHeader(http.StatusForbidden)
	fmt.Fprintf(w, continuePage, html.EscapeString(target))
}
