package testapp

import (
	"context"
	"errors"
	"net/http"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/store"
)

// A Mailbox receives the codes for every user but those whose names begin with "nobody".
type Mailbox struct {
	// During, if set, runs before each message arrives, and its error is the sender's.
	During func(ctx context.Context, m login.Message) error

	messages chan login.Message
}

// NewMailbox returns an empty Mailbox.
func NewMailbox() *Mailbox {
	return &Mailbox{messages: make(chan login.Message, 1000)}
}

// AddTo turns sent codes on.
func (b *Mailbox) AddTo(opts *login.Options) {
	opts.Lookup = func(_ context.Context, name string) (store.Identity, error) {
		if strings.HasPrefix(name, "nobody") {
			return store.Identity{}, login.ErrWrong
		}
		return store.Identity{ID: strings.ToLower(name)}, nil
	}

	opts.SendCode = func(ctx context.Context, m login.Message) error {
		if b.During != nil {
			if err := b.During(ctx, m); err != nil {
				return err
			}
		}
		b.messages <- m
		return nil
	}
}

// Next waits for a message.
func (b *Mailbox) Next(t testing.TB) login.Message {
	t.Helper()

	select {
	case m := <-b.messages:
		return m
	case <-time.After(20 * time.Second):
		t.Fatal("no code was sent")
		return login.Message{}
	}
}

// Unread returns how many messages have arrived that Next has not returned.
func (b *Mailbox) Unread() int {
	return len(b.messages)
}

// OtherCode returns a well-formed code that differs from this one.
func OtherCode(code string) string {
	if code == "00000000" {
		return "11111111"
	}
	return "00000000"
}

// PostLogin posts fields, given as names and values, to the login page.
func (a *App) PostLogin(query string, namesAndValues []string, headers ...string) Response {
	a.t.Helper()

	fields := url.Values{}
	for i := 0; i < len(namesAndValues); i += 2 {
		fields.Add(namesAndValues[i], namesAndValues[i+1])
	}
	return a.Do("POST "+LoginPath+query+" "+fields.Encode(), append([]string{Form, Navigation}, headers...)...)
}

// AskForCode posts the form that has a code sent.
func (a *App) AskForCode(query, identifier string, headers ...string) Response {
	a.t.Helper()
	return a.PostLogin(query, []string{"method", "code", "identifier", identifier}, headers...)
}

// EnterCode posts the form for a code that has been sent.
func (a *App) EnterCode(query, code string, headers ...string) Response {
	a.t.Helper()
	return a.PostLogin(query, []string{"method", "code", "code", code}, headers...)
}

// A Keyring stands in for WebAuthn. It accepts the answers "NAME verified" and "NAME present", and fails
// at the answer "outage".
type Keyring struct {
	Finishes atomic.Int32

	// During, if set, runs in each call of Finish.
	During func()
}

// AddTo turns passkeys on. Every user but "single" has one.
func (k *Keyring) AddTo(opts *login.Options) {
	account := opts.Account
	opts.Account = func(ctx context.Context, id store.Identity) (login.Account, error) {
		found, err := account(ctx, id)
		found.Passkey = id.ID != "single"
		return found, err
	}

	stateFor := func(id *store.Identity) string {
		if id == nil {
			return "anyone"
		}
		return "only " + id.ID
	}

	opts.Passkeys = &login.Passkeys{
		Begin: func(_ context.Context, id *store.Identity) ([]byte, []byte, error) {
			return []byte(`{"challenge":"` + stateFor(id) + `"}`), []byte(stateFor(id)), nil
		},
		Finish: func(_ context.Context, id *store.Identity, state, answer []byte) (store.Identity, bool, error) {
			k.Finishes.Add(1)
			if k.During != nil {
				k.During()
			}

			name, flag, _ := strings.Cut(string(answer), " ")
			switch {
			case name == "outage" || string(state) != stateFor(id):
				return store.Identity{}, false, errors.New("the keys are out of reach, or the state is not Begin's")
			case flag != "verified" && flag != "present":
				return store.Identity{}, false, login.ErrWrong
			}
			return store.Identity{ID: name}, flag == "verified", nil
		},
	}
}

// Challenge begins a passkey's ceremony, and returns its state.
func (a *App) Challenge(query string, headers ...string) string {
	a.t.Helper()
	res := a.PostLogin(query, []string{"method", "passkey"}, headers...).Want(http.StatusOK)
	return Decode[struct{ State string }](res).State
}

// SendPasskey posts the answer to a challenge.
func (a *App) SendPasskey(query, state, answer string, headers ...string) Response {
	a.t.Helper()
	return a.PostLogin(query, []string{"method", "passkey", "passkey_state", state, "passkey_login", answer}, headers...)
}

// TrustedBrowser signs a user in with two factors and trusts the browser, whose Cookie line it takes and
// returns. The user stays signed in.
func (a *App) TrustedBrowser(name, cookies string) string {
	a.t.Helper()

	for _, request := range []string{"/login?id=" + name, "/reauth?method=totp&id=" + name, "/trust"} {
		cookies = a.Do("POST "+request, "Cookie: "+strings.TrimPrefix(cookies, "Cookie: ")).Want(200).Keep(cookies)
	}
	return cookies
}

// LevelAfterPassword returns the level of the session that a password starts in a browser.
func (a *App) LevelAfterPassword(name, cookies string) store.AAL {
	a.t.Helper()

	user := a.CookieUser(name, cookies)
	if user.Session == nil {
		return store.AAL0
	}
	return user.Session.AAL
}
