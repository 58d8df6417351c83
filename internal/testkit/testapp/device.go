package testapp

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"encoding/base64"
	"encoding/json"
	"math/big"
	"net/http"
	"regexp"
	"slices"
	"testing"
)

// DevicePath is where WithDevices mounts the Manager's DeviceBinding.
const DevicePath = "/self-service/device"

// WithDevices serves device binding, which the Config must turn on.
func (a *App) WithDevices() *App {
	a.Mux.Handle(DevicePath, a.DeviceBinding())
	return a
}

// Device does a browser's part of device binding. A test may spoil its Alg and JWK.
type Device struct {
	Alg string
	JWK map[string]string
	// Identifier is the session's, once the Device has registered.
	Identifier string

	t   testing.TB
	key crypto.Signer
}

// Base64 is the encoding of JWTs.
var Base64 = base64.RawURLEncoding.EncodeToString

// NewDevice returns a Device with a P-256 key.
func NewDevice(t testing.TB) *Device {
	key, err := ecdsa.GenerateKey(elliptic.P256(), nil)
	Must(t, err)
	point, err := key.PublicKey.Bytes()
	Must(t, err)
	return &Device{Alg: "ES256", JWK: map[string]string{"kty": "EC", "crv": "P-256", "x": Base64(point[1:33]), "y": Base64(point[33:])}, t: t, key: key}
}

// NewRSADevice returns a Device with an RSA key.
func NewRSADevice(t testing.TB, bits int) *Device {
	key, err := rsa.GenerateKey(nil, bits)
	Must(t, err)
	jwk := map[string]string{"kty": "RSA", "n": Base64(key.N.Bytes()), "e": Base64(big.NewInt(int64(key.E)).Bytes())}
	return &Device{Alg: "RS256", JWK: jwk, t: t, key: key}
}

// Sign returns a JWT of a header and claims, whatever they are.
func (d *Device) Sign(header, claims string) string {
	text := Base64([]byte(header)) + "." + Base64([]byte(claims))
	digest := sha256.Sum256([]byte(text))
	if key, ok := d.key.(*ecdsa.PrivateKey); ok {
		r, s, err := ecdsa.Sign(rand.Reader, key, digest[:])
		Must(d.t, err)
		return text + "." + Base64(slices.Concat(r.FillBytes(make([]byte, 32)), s.FillBytes(make([]byte, 32))))
	}
	signature, err := d.key.Sign(nil, digest[:], crypto.SHA256)
	Must(d.t, err)
	return text + "." + Base64(signature)
}

var (
	offerShape     = regexp.MustCompile(`^\(ES256 RS256\);path="[^"]+";challenge="([^"]+)";authorization="([^"]+)"$`)
	challengeShape = regexp.MustCompile(`^"([^"]+)";id="([^"]+)"$`)
)

// Accept returns the JWT that takes up the offer in a login's response.
func (d *Device) Accept(login http.Header) string {
	d.t.Helper()
	offer := offerShape.FindStringSubmatch(login.Get("Secure-Session-Registration"))
	if offer == nil {
		d.t.Fatalf("the login made no offer: %v", login)
	}
	jwk, err := json.Marshal(d.JWK)
	Must(d.t, err)
	return d.Sign(`{"alg":"`+d.Alg+`","jwk":`+string(jwk)+`,"typ":"dbsc+jwt"}`, `{"authorization":"`+offer[2]+`","jti":"`+offer[1]+`"}`)
}

// Register sends a registration, with no cookie.
func (a *App) Register(jwt string) Response {
	a.t.Helper()
	return a.Do("POST "+DevicePath, "Secure-Session-Response: "+jwt)
}

// Instructions is the answer to a registration or a refresh.
type Instructions struct {
	Identifier string `json:"session_identifier"`
}

// BoundUser signs a browser in and registers d.
func (a *App) BoundUser(id string, d *Device, headers ...string) User {
	a.t.Helper()
	login := a.Do("POST /login?id="+id, headers...)
	u, registered := login.User(), a.Register(d.Accept(login.Header)).Want(http.StatusOK)
	u.Auth, d.Identifier = registered.Keep(u.Auth), Decode[Instructions](registered).Identifier
	return u
}

// AskRefresh sends one request of a refresh. jwt is empty in the first.
func (a *App) AskRefresh(d *Device, jwt string, headers ...string) Response {
	a.t.Helper()
	return a.Do("POST "+DevicePath, append(headers, "Sec-Secure-Session-Id: "+d.Identifier, "Secure-Session-Response: "+jwt)...)
}

// Answer returns the JWT that answers the challenge in a response.
func (d *Device) Answer(res Response) string {
	d.t.Helper()
	challenge := challengeShape.FindStringSubmatch(res.Want(http.StatusForbidden).Header.Get("Secure-Session-Challenge"))
	if challenge == nil || challenge[2] != d.Identifier {
		d.t.Fatalf("there is no challenge for this session: %v", res.Header)
	}
	return d.Sign(`{"alg":"`+d.Alg+`","typ":"dbsc+jwt"}`, `{"jti":"`+challenge[1]+`"}`)
}

// Refresh asks for a challenge and answers it.
func (a *App) Refresh(d *Device, headers ...string) Response {
	a.t.Helper()
	return a.AskRefresh(d, d.Answer(a.AskRefresh(d, "", headers...)), headers...)
}
