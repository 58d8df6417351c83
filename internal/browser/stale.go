package browser

import (
	"fmt"
	"html"
	"net/http"
)

// stalePage is the format of a page whose one argument is the HTML of its content. It has no style or
// script, so that it works under any Content-Security-Policy.
const stalePage = `<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta name="color-scheme" content="light dark">
<title>Nothing was changed</title>
</head>
<body>%s</body>
</html>
`

// staleNotice is the format of that content. Its one argument is the URL of the page to load again.
const staleNotice = `<main>
<h1>Nothing was changed</h1>
<p role="alert">That page was not opened for the user who is now signed in. Someone else may have
signed in to this browser since.</p>
<p><a href="%s" data-turbo="false" hx-boost="false">Load the page again</a>,
and check whose account it shows.</p>
</main>`

// ExplainStalePage answers a form that was sent from another user's page. It tells the user that
// nothing was changed, and links to pageURL.
func ExplainStalePage(w http.ResponseWriter, r *http.Request, status int, pageURL string) {
	content := fmt.Sprintf(staleNotice, html.EscapeString(pageURL))

	// Turbo shows only that part of a response which is in the frame that it asked for.
	if frame := headerValue(r.Header, "Turbo-Frame"); frame != "" {
		content = fmt.Sprintf(`<turbo-frame id="%s">%s</turbo-frame>`, html.EscapeString(frame), content)
	}

	// The whole page is out of date, and not only the element that htmx meant to replace.
	h := w.Header()
	if IsHTMX(r.Header) {
		h.Set("Hx-Retarget", "body")
		h.Set("Hx-Reswap", "innerHTML")
		h.Set("Hx-Reselect", "main")
	}

	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("X-Content-Type-Options", "nosniff")
	w.WriteHeader(status)
	fmt.Fprintf(w, stalePage, content)
}
