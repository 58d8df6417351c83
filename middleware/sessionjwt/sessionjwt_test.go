package sessionjwt_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"encoding/base64"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/sessiongate/sessiongate/internal/testkit/testapp"
	"github.com/sessiongate/sessiongate/middleware/sessionjwt"
	"github.com/sessiongate/sessiongate/store"
)

func TestClaims(t *testing.T) {
	_, key, err := ed25519.GenerateKey(nil)
	testapp.Must(t, err)
	given := map[string]any{"email": "a@example.org", "sub": "mallory", "Sub": "mallory", "ſid": "mallory", "aud": "mallory", "exp": "mallory"}
	var failure error
	signer, err := sessionjwt.New(sessionjwt.Options{Keys: []crypto.Signer{key}, Claims: func(s *store.Session) (map[string]any, error) {
		s.Identity.ID = "mallory"
		return given, failure
	}})
	testapp.Must(t, err)
	session := &store.Session{Active: true, ExpiresAt: time.Now().Add(time.Hour), Identity: store.Identity{ID: "alice"}}
	token, err := signer.Sign(session)
	testapp.Must(t, err)
	payload, err := base64.RawURLEncoding.DecodeString(strings.Split(token, ".")[1])
	testapp.Must(t, err)
	if text := string(payload); strings.Contains(text, "mallory") || !strings.Contains(text, `"email":"a@example.org"`) || !strings.Contains(text, `"sub":"alice"`) {
		t.Error(text)
	}
	if session.Identity.ID != "alice" || len(given) != 6 {
		t.Error("the caller's session or map was changed")
	}
	given["unfit"] = func() {}
	if _, err := signer.Sign(session); err == nil {
		t.Error("a claim that is not JSON was signed")
	}
	failure = errors.New("no directory")
	_, err = signer.Sign(session)
	testapp.WantError(t, err, failure)
}

func TestAWeakOrUnsupportedKeyFails(t *testing.T) {
	good, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	testapp.Must(t, err)
	short, err := rsa.GenerateKey(rand.Reader, 1024)
	testapp.Must(t, err)
	otherCurve, err := ecdsa.GenerateKey(elliptic.P224(), rand.Reader)
	testapp.Must(t, err)
	for i, key := range []crypto.Signer{nil, (*rsa.PrivateKey)(nil), &rsa.PrivateKey{}, &ecdsa.PrivateKey{}, ed25519.PrivateKey{1}, short, otherCurve} {
		if _, err := sessionjwt.New(sessionjwt.Options{Keys: []crypto.Signer{good, key}}); err == nil || !strings.Contains(err.Error(), "Keys[1]") {
			t.Errorf("key %d: error %v", i, err)
		}
	}
	for name, opts := range map[string]sessionjwt.Options{"Keys": {}, "TTL": {Keys: []crypto.Signer{good}, TTL: -time.Minute}} {
		if _, err := sessionjwt.New(opts); err == nil || !strings.Contains(err.Error(), name) {
			t.Errorf("error %v should name %s", err, name)
		}
	}

	signer, err := sessionjwt.New(sessionjwt.Options{Keys: []crypto.Signer{good}})
	testapp.Must(t, err)
	for _, ended := range []*store.Session{nil, {ExpiresAt: time.Now().Add(time.Hour)}, {Active: true, ExpiresAt: time.Now()}} {
		if _, err := signer.Sign(ended); err == nil {
			t.Errorf("%+v was signed", ended)
		}
	}
}
