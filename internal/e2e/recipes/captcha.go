package recipes

import (
	"encoding/json"
	"fmt"
	"html/template"
	"net/http"
	"net/url"
	"strings"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Captcha adds Cloudflare's Turnstile to the password form.
type Captcha struct {
	// Origin is "https://challenges.cloudflare.com". List it in login.Options.Origins too.
	Origin string

	SiteKey string
	Secret  string
}

// Fields is a login.Options.Fields. The provider's script turns the div into a puzzle, and adds the
// field "cf-turnstile-response" to the form.
func (c Captcha) Fields(_ *http.Request, _ login.Page, method string) template.HTML {
	if method != store.MethodPassword {
		return ""
	}

	const widget = `<div class="cf-turnstile" data-size="compact" data-sitekey="%s"></div><script src="%s/turnstile/v0/api.js" defer></script>`
	return template.HTML(fmt.Sprintf(widget, template.HTMLEscapeString(c.SiteKey), template.HTMLEscapeString(c.Origin)))
}

// Before is a login.Options.Before. It asks the provider whether the puzzle has been solved.
func (c Captcha) Before(r *http.Request) error {
	if r.PostFormValue("method") != store.MethodPassword {
		return nil
	}

	form := url.Values{"secret": {c.Secret}, "response": {r.PostFormValue("cf-turnstile-response")}}
	target := c.Origin + "/turnstile/v0/siteverify"
	question, err := http.NewRequestWithContext(r.Context(), http.MethodPost, target, strings.NewReader(form.Encode()))
	if err != nil {
		return err
	}
	question.Header.Set("Content-Type", "application/x-www-form-urlencoded")

	answer, err := http.DefaultClient.Do(question)
	if err != nil {
		return err
	}
	defer answer.Body.Close()

	var verdict struct{ Success bool }
	if err := json.NewDecoder(answer.Body).Decode(&verdict); err != nil {
		return err
	}
	if !verdict.Success {
		return login.Problem("Confirm that you are human, and try again.")
	}
	return nil
}
