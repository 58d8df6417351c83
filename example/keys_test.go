package main

import (
	"crypto/ed25519"
	"encoding/base64"
	"encoding/pem"
	"html"
	"io"
	"mime/multipart"
	"strings"
	"testing"
	"time"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"
)

const publicKey = "ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAA me@laptop"

// upload sends the page's form for an SSH key, with a file.
func (v *visitor) upload(content string) *visitor {
	v.t.Helper()
	action, fields := v.form(`name="key_file"`)

	var body strings.Builder
	form := multipart.NewWriter(&body)
	must(v.t, form.SetBoundary(boundary))
	must(v.t, form.WriteField("sg_user", fields.Get("sg_user")))
	must(v.t, form.WriteField("title", "laptop"))

	file, err := form.CreateFormFile("key_file", "id.pub")
	must(v.t, err)
	_, _ = io.WriteString(file, content)
	must(v.t, form.Close())

	return v.do("POST", action, body.String())
}

func TestPublicKeysAreAcceptedAsPeopleHaveThem(t *testing.T) {
	t.Parallel()
	v := registered(t, start(t))

	const securityKeyType = "sk-ssh-ed25519@openssh.com"
	wire := ssh.Marshal(struct{ Type, Key, Application string }{securityKeyType, strings.Repeat("k", 32), "ssh:"})
	securityKey := securityKeyType + " " + base64.StdEncoding.EncodeToString(wire)

	fromPowerShell, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(publicKey + "\r\n")
	must(t, err)

	wantSaved := func(want string) {
		t.Helper()
		got := v.want(200, "has been saved").get("/settings/key").find(`<textarea.*?>(.*?)</textarea>`)
		if got != want {
			t.Errorf("the saved key is %q, want %q", got, want)
		}
	}

	v.get("/settings/key")
	for text, want := range map[string]string{
		securityKey:                   securityKey,
		"\ufeff" + publicKey + "\r\n": publicKey,
		"\n " + publicKey + " <名前>\n": publicKey + " <名前>",
	} {
		v.submit("key", text)
		wantSaved(want)
		v.upload(text)
		wantSaved(want)
	}

	v.upload(fromPowerShell)
	wantSaved(publicKey)

	v.upload(`from="192.0.2.1" `+publicKey).want(400, "without the options")
	v.upload("").want(400, "not a public key")
	v.upload("ssh-ed25519 nonsense").want(400, "not a public key")
	v.upload(strings.Repeat("x", maxBodyBytes)).want(413, "too large")
}

func TestAPrivateKeyIsNeverShown(t *testing.T) {
	inBubble(t, func(t *testing.T, s site) {
		block, err := ssh.MarshalPrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize)), "")
		must(t, err)
		private := string(pem.EncodeToMemory(block))

		wantRefused := func(v *visitor) {
			t.Helper()
			v.want(400, "never a private key")
			if strings.Contains(html.UnescapeString(v.body), strings.Fields(private)[4]) {
				t.Errorf("the page shows the key:\n%s", v.body)
			}
		}

		v := registered(t, s).get("/settings/key")
		for _, text := range []string{private, private + publicKey, publicKey + "\n" + private} {
			wantRefused(v.submit("key", text))
			wantRefused(v.upload(text))
		}

		// Nor does it come back from a draft.
		time.Sleep(defaultSudoFor)
		wantRefused(v.submit("key", private).submit("password", newPassword))
	})
}
