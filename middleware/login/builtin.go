package login

import (
	_ "embed" // The built-in page is embedded.
	"html/template"
	"net/http"
	"net/url"
	"strings"

	"github.com/sessiongate/sessiongate/internal/browser"
)

var (
	//go:embed page.html
	pageHTML string

	//go:embed page.css
	pageCSS string

	//go:embed page.js
	pageScript string
)

var pageTemplate = template.Must(template.New("").Parse(pageHTML))

// builtInPage is the data of page.html. Beside the Page, it needs only the request and the
// function Fields, so a Render can do all that it does.
type builtInPage struct {
	Page
	r      *http.Request
	fields func(*http.Request, Page, string) template.HTML
}

// Style returns the page's own stylesheet.
func (builtInPage) Style() template.CSS {
	return template.CSS(pageCSS)
}

// IsInserted reports whether a library such as htmx will put the page into another document.
func (p builtInPage) IsInserted() bool {
	return browser.IsFromLibrary(p.r.Header)
}

// TurboFrame returns the id of the Turbo frame that has sent a form, and that now needs new content.
func (p builtInPage) TurboFrame() string {
	if !p.AnswersForm() {
		return ""
	}
	return p.r.Header.Get("Turbo-Frame")
}

// AnswersForm reports whether the page is the response to a POST, which a reload would not show again.
func (p builtInPage) AnswersForm() bool {
	return p.r.Method == http.MethodPost
}

// ShowsError reports whether the message belongs in the form of this method.
func (p builtInPage) ShowsError(method string) bool {
	return p.Failure != "" && p.Focus() == method
}

// Focus returns the method of the form that the user is most likely to fill in, or "" if there is none.
func (p builtInPage) Focus() string {
	first := ""
	for _, m := range methods {
		if !*m.onPage(&p.Page) {
			continue
		}
		if m.name == p.Method {
			return m.name
		}
		if first == "" {
			first = m.name
		}
	}
	return first
}

// A builtInForm is the data of the beginning of one form.
type builtInForm struct {
	Action string
	Hidden map[string]string
	Fields template.HTML
}

// Form describes the form of a method.
func (p builtInPage) Form(method string) builtInForm {
	form := builtInForm{Action: p.Action, Hidden: map[string]string{"method": method}}
	if p.fields != nil {
		form.Fields = p.fields(p.r, p.Page, method)
	}

	rawQuery, isOwnURL := strings.CutPrefix(p.Action, "?")
	if !isOwnURL {
		return form
	}

	// A form without an action is sent to the page's URL, including a fragment that the server never
	// sees. The browser then carries that fragment through the redirect, to the page that it belongs to.
	form.Action = ""

	// The rest of the query is left out, because anyone who makes a link can choose it.
	query, _ := url.ParseQuery(rawQuery)
	for _, name := range []string{"return_to", "refresh", "aal", epochParam} {
		if query.Has(name) {
			form.Hidden[name] = query.Get(name)
		}
	}
	return form
}
