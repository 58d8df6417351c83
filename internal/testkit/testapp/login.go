package testapp

import (
	"cmp"
	"context"
	"encoding/json"
	"net/http"
	"net/url"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// Where WithLogin mounts the flow, and the header lines that its bodies need.
const (
	LoginPath = "/self-service/login/browser"
	LoginAPI  = "/self-service/login/api"
	Form      = "Content-Type: application/x-www-form-urlencoded"
	JSON      = "Content-Type: application/json"
)

// Directory has a user for any name but "nobody", whose password is "right". All but "single"
// have both kinds of code, and a code that begins with "ok" works once.
type Directory struct {
	Checks atomic.Int32 // calls of Password and Code
	// During, if set, runs in each of those calls, and its error is the answer.
	During func(ctx context.Context, secret string) error

	spent     sync.Map
	passwords sync.Map // those that have been changed, by user
}

// SetPassword changes a user's password. A check that has already begun goes on with the old one.
func (d *Directory) SetPassword(name, password string) {
	d.passwords.Store(name, password)
}

func (d *Directory) passwordOf(name string) string {
	if password, ok := d.passwords.Load(name); ok {
		return password.(string)
	}
	return "right"
}

// AvailableAAL is a Config.AvailableAAL for a Directory's users.
func AvailableAAL(_ context.Context, id store.Identity) (store.AAL, error) {
	if id.ID == "single" {
		return store.AAL1, nil
	}
	return store.AAL2, nil
}

func (d *Directory) check(ctx context.Context, secret string) error {
	if d.Checks.Add(1); d.During != nil {
		return d.During(ctx, secret)
	}
	return nil
}

// Options returns the directory's callbacks.
func (d *Directory) Options() login.Options {
	return login.Options{
		Password: func(ctx context.Context, name, password string) (store.Identity, error) {
			stored := d.passwordOf(name)
			if err := d.check(ctx, password); err != nil {
				return store.Identity{}, err
			}
			if password != stored || name == "nobody" {
				return store.Identity{}, login.ErrWrong
			}
			return store.Identity{ID: strings.ToLower(name)}, nil
		},
		Account: func(_ context.Context, id store.Identity) (login.Account, error) {
			if id.ID == "single" {
				return login.Account{Identifier: id.ID}, nil
			}
			return login.Account{Identifier: id.ID, Codes: []string{store.MethodTOTP, store.MethodLookupSecret}}, nil
		},
		Code: func(ctx context.Context, id store.Identity, _, code string) error {
			_, spent := d.spent.LoadOrStore(id.ID+" "+code, true)
			if err := d.check(ctx, code); err != nil || (!spent && strings.HasPrefix(code, "ok")) {
				return err
			}
			return login.ErrWrong
		},
	}
}

// WithLogin serves the login flow.
func (a *App) WithLogin(opts login.Options) *App {
	a.t.Helper()
	flow, err := login.New(a.Manager, opts)
	Must(a.t, err)
	a.Flow = flow
	a.Mux.Handle(LoginPath, flow.Browser())
	a.Mux.Handle(LoginAPI, flow.API())
	a.Mux.Handle("POST /self-service/login", flow.API())
	a.Mux.Handle("GET /self-service/login/flows", flow.API())
	return a
}

// AddressHeader is a Config.ClientIP that reads the header "From".
func AddressHeader(r *http.Request) string { return r.Header.Get("From") }

// SendPassword posts the password form. query is empty or begins with "?".
func (a *App) SendPassword(query, identifier, password string, headers ...string) Response {
	a.t.Helper()
	fields := url.Values{"method": {"password"}, "identifier": {identifier}, "password": {password}}
	return a.Do("POST "+LoginPath+query+" "+fields.Encode(), append([]string{Form, Navigation}, headers...)...)
}

// SendCode posts the form for a TOTP code.
func (a *App) SendCode(query, code string, headers ...string) Response {
	a.t.Helper()
	return a.Do("POST "+LoginPath+query+" method=totp&totp_code="+url.QueryEscape(code), append([]string{Form, Navigation}, headers...)...)
}

// SendRecoveryCode posts the form for a recovery code.
func (a *App) SendRecoveryCode(query, code string, headers ...string) Response {
	a.t.Helper()
	fields := url.Values{"method": {"lookup_secret"}, "lookup_secret": {code}}
	return a.Do("POST "+LoginPath+query+" "+fields.Encode(), append([]string{Form, Navigation}, headers...)...)
}

// APIPassword posts a password to the login API.
func (a *App) APIPassword(query, identifier, password string, headers ...string) Response {
	a.t.Helper()
	return a.postJSON(query, map[string]string{"method": "password", "identifier": identifier, "password": password}, headers)
}

// APICode posts a TOTP code to the login API.
func (a *App) APICode(query, code string, headers ...string) Response {
	a.t.Helper()
	return a.postJSON(query, map[string]string{"method": "totp", "totp_code": code}, headers)
}

func (a *App) postJSON(query string, fields map[string]string, headers []string) Response {
	a.t.Helper()
	body, err := json.Marshal(fields)
	Must(a.t, err)
	return a.Do("POST "+LoginAPI+query+" "+string(body), append([]string{JSON}, headers...)...)
}

// TokenLine returns the header line for the token in an answer of the login API.
func (r Response) TokenLine() string {
	r.t.Helper()
	answer := Decode[struct {
		Token string `json:"session_token"`
	}](r.Want(http.StatusOK))
	return "X-Session-Token: " + answer.Token
}

// OpenForm loads the login page, and returns the browser's Cookie line.
func (a *App) OpenForm(query, cookies string) string {
	a.t.Helper()
	return a.Do("GET "+LoginPath+query, Navigation, cmp.Or(cookies, "Cookie: ")).Want(200, "<form").Keep(cookies)
}

// SignIn goes through the password form, and returns the browser's Cookie line.
func (a *App) SignIn(name string) string {
	a.t.Helper()
	cookies := a.OpenForm("", "")
	return a.SendPassword("", name, "right", cookies).Want(303).Keep(cookies)
}
