package recipes

import (
	"html/template"
	"io"
	"net/http"

	"github.com/sessiongate/sessiongate/middleware/login"
)

// german has texts for some values of Page.Step and Page.Failure. For any other value, the template
// falls back to the English text.
var german = map[string]string{
	"sign_in":   "Anmelden",
	"confirm":   "Bitte bestätigen",
	"wrong":     "Das stimmt nicht.",
	"throttled": "Zu viele Versuche.",
}

func translate(code string) string {
	return german[code]
}

var page = template.Must(template.New("").Funcs(template.FuncMap{"translate": translate}).Parse(`
<h1>{{or (translate .Step) .Title}}</h1>

{{range .Flashes}}
  <p role="status">{{.Text}}</p>
{{end}}

{{if .Failure}}
  <p role="alert">{{or (translate .Failure) .Message}}</p>
{{end}}

{{if .Password}}
  <form method="post" action="{{.Action}}">
    <input type="hidden" name="method" value="password">
    <label>
      Name <input id="identifier" name="identifier" value="{{.Identifier}}" autocomplete="username">
    </label>
    <label>
      Passwort <input id="password" name="password" type="password" autocomplete="current-password">
    </label>
    {{if .Remember}}
      <label><input type="checkbox" name="remember" {{if .Remembered}}checked{{end}}> Angemeldet bleiben</label>
    {{end}}
    <button>Weiter</button>
  </form>
{{end}}

{{range .Links}}
  <p><a href="{{.URL}}">{{.Text}}</a></p>
{{end}}`))

// Render writes the login page in German. Use it as login.Options.Render.
func Render(w io.Writer, _ *http.Request, p login.Page) error {
	return page.Execute(w, p)
}
