package recipes

import (
	"html/template"
	"io"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware/login"
)

var german = map[string]string{"sign_in": "Anmelden", "confirm": "Bitte bestätigen", "wrong": "Das stimmt nicht.", "throttled": "Zu viele Versuche."}

var page = template.Must(template.New("").Funcs(template.FuncMap{"say": func(code string) string { return german[code] }}).Parse(`
<h1>{{or (say .Step) .Title}}</h1> {{if .Failure}}<p role="alert">{{or (say .Failure) .Message}}</p>{{end}}
{{if .Password}}<form method="post" action="{{.Action}}"><input type="hidden" name="method" value="password">
  <label>Name <input id="identifier" name="identifier" value="{{.Identifier}}" autocomplete="username"></label>
  <label>Passwort <input id="password" name="password" type="password" autocomplete="current-password"></label> <button>Weiter</button></form>{{end}}`))

// Render is login.Options.Render.
func Render(w io.Writer, _ *http.Request, p login.Page) error { return page.Execute(w, p) }
