package middleware_test

import (
	"bytes"
	"context"
	"crypto"
	"crypto/ed25519"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net/http"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware"
	"github.com/sessiongate/sessiongate/middleware/forwardauth"
	"github.com/sessiongate/sessiongate/middleware/login"
	"github.com/sessiongate/sessiongate/middleware/oryapi"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
	"github.com/sessiongate/sessiongate/store"
	"github.com/sessiongate/sessiongate/store/memstore"
)

// logLine is one line from Config.Logger.
type logLine struct {
	Msg      string
	Error    string
	Unlogged int
}

// takeLines returns the lines that have been logged since it was last called.
func takeLines(t *testing.T, log *bytes.Buffer) []logLine {
	t.Helper()

	var lines []logLine
	for decoder := json.NewDecoder(log); decoder.More(); {
		var line logLine
		must(t, decoder.Decode(&line))
		lines = append(lines, line)
	}
	return lines
}

// switchedStore is a store with values whose look-ups can be made to fail.
type switchedStore struct {
	*memstore.Store
	down atomic.Bool
}

func (s *switchedStore) Find(ctx context.Context, q store.Query) (*store.Record, error) {
	if s.down.Load() {
		return nil, errors.New("connection refused")
	}
	return s.Store.Find(ctx, q)
}

// appWithBrokenCallbacks serves every feature that calls the application, and each call fails.
func appWithBrokenCallbacks(t *testing.T, st store.Store, log io.Writer) *testapp.App {
	// An application may well use this error for its own database.
	errBroken := fmt.Errorf("broken: %w", middleware.ErrStoreUnavailable)

	a := testapp.NewInBubble(t, config{
		Store:  st,
		Logger: slog.New(slog.NewJSONHandler(log, nil)),
		AvailableAAL: func(context.Context, store.Identity) (store.AAL, error) {
			return 0, errBroken
		},
	})
	a.Mux.Handle("/highest", a.Require(policy{HighestAvailable: true})(testapp.Who))

	a.WithLogin(login.Options{
		Password: func(context.Context, string, string) (store.Identity, error) {
			return store.Identity{}, errBroken
		},
		Account: func(_ context.Context, id store.Identity) (login.Account, error) {
			if id.ID == "lost" {
				return login.Account{}, errBroken
			}
			return login.Account{Codes: []string{store.MethodTOTP}}, nil
		},
		Code: func(context.Context, store.Identity, string, string) error {
			return errBroken
		},
		Render: func(io.Writer, *http.Request, login.Page) error {
			return errBroken
		},
	})

	signer, err := sessionjwt.New(sessionjwt.Options{
		Keys:     []crypto.Signer{ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))},
		Template: "jwt",
		Claims: func(*store.Session) (map[string]any, error) {
			return nil, errBroken
		},
	})
	must(t, err)
	a.Mux.Handle("/auth", forwardauth.New(a.Manager, policy{}, forwardauth.Options{Signer: signer}))
	a.Mux.Handle("/sessions/", oryapi.Public(a.Manager, oryapi.Options{AAL: store.AAL1, Tokenizer: signer}))
	return a
}

func TestEachSourceOfFailuresHasItsOwnMessageAndLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log bytes.Buffer
		st := &switchedStore{Store: memstore.New()}
		a := appWithBrokenCallbacks(t, st, &log)
		log.Reset() // This drops the warning that login.New gives without a ClientIP.

		alice := a.TokenUser("alice")
		lost := a.TokenUser("lost")

		const (
			asJSON   = "Content-Type: application/json"
			sendCode = "POST " + testapp.LoginAPI + `?aal=aal2 {"method":"totp","totp_code":"1"}`
		)
		sources := []struct {
			message string
			request string
			headers []string
		}{
			{"Options.Render", "GET " + testapp.LoginPath, nil},
			{
				"Options.Password",
				"POST " + testapp.LoginAPI + ` {"method":"password","identifier":"bob","password":"p"}`,
				[]string{asJSON},
			},
			{"Options.Code", sendCode, []string{asJSON, alice.Auth}},
			{"Options.Account", sendCode, []string{asJSON, lost.Auth}},
			{"Config.AvailableAAL", "GET /highest", []string{alice.Auth}},
			{"Options.Signer", "GET /auth", []string{alice.Auth, "X-Forwarded-Method: GET", "X-Forwarded-Uri: /"}},
			{"Options.Tokenizer", "GET /sessions/whoami?tokenize_as=jwt", []string{alice.Auth}},
			{"sessions are unavailable", "GET /active", []string{alice.Auth}},
		}

		// No time passes within a round, so each source fails while all before it are being limited.
		for _, wantUnlogged := range []int{0, 2} {
			for _, source := range sources {
				isOutage := source.message == "sessions are unavailable"
				st.down.Store(isOutage)
				for range 3 {
					a.Do(source.request, source.headers...).Want(http.StatusServiceUnavailable)
				}

				lines := takeLines(t, &log)
				if len(lines) != 1 || !strings.Contains(lines[0].Msg, source.message) {
					t.Fatalf("three failures of %q logged %+v", source.message, lines)
				}
				if lines[0].Unlogged != wantUnlogged || lines[0].Error == "" {
					t.Errorf("%q logged %+v, want its error and %d unlogged", source.message, lines[0], wantUnlogged)
				}
				if !isOutage && strings.Contains(lines[0].Msg, "unavailable") {
					t.Errorf("%q was logged as an outage: %+v", source.message, lines[0])
				}
			}
			time.Sleep(10 * time.Second)
		}
	})
}
