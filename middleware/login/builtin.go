package login

import (
	_ "embed" // The built-in page is embedded.
	"html/template"
	"net/http"
	"net/url"
	"slices"
	"strings"

	"github.com/sessiongate/sessiongate/internal/browser"
	"github.com/sessiongate/sessiongate/store"
)

var (
	//go:embed page.html
	pageHTML string

	//go:embed page.css
	pageCSS string

	//go:embed page.js
	pageScript string

	//go:embed passkey.js
	passkeyScript string
)

// scriptFor returns [Page.Script].
func scriptFor(opts *Options) string {
	if opts.Passkeys == nil {
		return pageScript
	}
	return pageScript + passkeyScript
}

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

// sendForm names the form that asks for a code. Each other form is named after its method.
const sendForm = "send"

// Forms returns the names of the page's forms, in their order.
func (p builtInPage) Forms() []string {
	var forms []string
	add := func(name string, isShown bool) {
		if isShown {
			forms = append(forms, name)
		}
	}

	// A user who has asked for a code is waiting for it, so the other methods come after it. A link can
	// ask for the same order with method=code, as for a user who has forgotten their password.
	// The passkey's form may stay hidden, so it leads only if nothing but a recovery code could.
	sendsEarly := p.Code || !p.Password || p.r.URL.Query().Get("method") == store.MethodCode

	add(store.MethodCode, p.Code)
	add(sendForm, p.SendCode && sendsEarly)
	add(store.MethodPassword, p.Password)
	add(store.MethodTOTP, p.TOTP)
	add(store.MethodPasskey, p.Passkey)
	add(sendForm, p.SendCode && !sendsEarly)
	add(store.MethodLookupSecret, p.LookupSecret)
	return forms
}

// IsFirst reports whether this form is the page's main one.
func (p builtInPage) IsFirst(form string) bool {
	return slices.Index(p.Forms(), form) == 0
}

// IsFolded reports whether this form stays out of sight until the user opens it. That keeps the page from
// showing several fields for the same name.
func (p builtInPage) IsFolded(form string) bool {
	return !p.IsFirst(form) && !p.isOnlyAButton(form)
}

func (p builtInPage) isOnlyAButton(form string) bool {
	switch form {
	case sendForm:
		return p.IdentifierFixed
	case store.MethodPasskey:
		showsBox := p.HasBoxes(form) && (p.Remember || p.Trust)
		return !showsBox
	}
	return false
}

// HasBoxes reports whether this form is the one that has the page's checkboxes. The form that asks for a
// code signs nobody in, so it leaves them to the next.
func (p builtInPage) HasBoxes(form string) bool {
	forms := slices.DeleteFunc(p.Forms(), func(name string) bool { return name == sendForm })
	return slices.Index(forms, form) == 0
}

// NamesUser reports whether the page says whose it is, because its main form has no field for the name.
func (p builtInPage) NamesUser() bool {
	if p.IdentifierFixed {
		return !p.IsFirst(store.MethodPassword)
	}

	// If another form has failed, Identifier is what was typed into that one.
	return p.Step == stepSignIn && p.Identifier != "" && p.Focus() == store.MethodCode
}

// Focus returns the form that the user is most likely to fill in, or "" if there is none.
func (p builtInPage) Focus() string {
	forms := p.Forms()

	failed := p.Method
	if failed == store.MethodCode && (!p.Code || asksForCode(p.r.PostForm)) {
		failed = sendForm
	}

	var focus string
	switch {
	case slices.Contains(forms, failed):
		focus = failed
	case len(forms) > 0:
		focus = forms[0]
	}

	// The passkey's form has no field, and may be hidden.
	if focus == store.MethodPasskey {
		return ""
	}
	return focus
}

// ShowsError reports whether the message belongs in this form. The form "" is the top of the page.
func (p builtInPage) ShowsError(form string) bool {
	return p.Failure != "" && p.Focus() == form
}

// HasTrust reports whether the user had ticked the box "trust" in the form that failed.
func (p builtInPage) HasTrust() bool {
	return wantsTrust(p.r)
}

// A builtInForm is the data of the beginning of one form.
type builtInForm struct {
	Action string
	Hidden map[string]string
	Fields template.HTML

	// NeedsScript hides the form until the script shows it.
	NeedsScript bool

	// IsChoice says that the form has no field to fill in, so no line divides it from the form above.
	IsChoice bool
}

// Form describes one of the page's forms.
func (p builtInPage) Form(name string) builtInForm {
	method := name
	if name == sendForm {
		method = store.MethodCode
	}

	form := builtInForm{
		Action:      p.Action,
		Hidden:      map[string]string{"method": method},
		NeedsScript: name == store.MethodPasskey,
		IsChoice:    p.isOnlyAButton(name),
	}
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
