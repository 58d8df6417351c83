package main

import (
	"errors"
	"io"
	"net/http"
	"strings"

	"golang.org/x/crypto/ssh"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// An sshKey is the content of a long form that requires sudo mode. If sudo mode runs out while the
// user is typing, a draft keeps the fields until the user returns from the login page.
type sshKey struct {
	Title string `json:"title"`
	Key   string `json:"key"`
}

var errNotPublicKey = newUserError(http.StatusBadRequest,
	"That is not a public key. Send the one line of the file whose name ends in .pub, and never a private key.")

// keyPage shows the form, filled in from the draft if there is one, and otherwise from the account.
func (a *app) keyPage(w http.ResponseWriter, r *http.Request, u user) error {
	typed, err := a.keyDraft.Take(w, r)
	if err != nil {
		return err
	}
	if typed == nil {
		return a.show(w, r, "key", u.Account.SSHKey)
	}

	// A draft has not been checked, so it may hold a private key too.
	key := sshKey{Title: typed.Get("title")}
	if typed.Get("key") != "" {
		key.Key, err = parsePublicKey(typed.Get("key"))
	}

	a.flash(w, r, flashNotice, "Here is what you typed.")
	return a.showProblem(w, r, "key", key, err)
}

func (a *app) saveKey(w http.ResponseWriter, r *http.Request, u user) error {
	text, err := readKeyText(r)
	if err != nil {
		return a.showProblem(w, r, "key", u.Account.SSHKey, err)
	}

	key := sshKey{Title: r.PostFormValue("title")}
	key.Key, err = parsePublicKey(text)
	if err != nil {
		return a.showProblem(w, r, "key", key, err)
	}

	_, err = a.accounts.update(r.Context(), u.Account.Email, func(acct *account) error {
		acct.SSHKey = key
		return nil
	})
	if err != nil {
		return err
	}

	return a.confirm(w, r, "/account", "Your key has been saved.")
}

// readKeyText returns the content of the form's file or, if there is none, the key that was typed.
func readKeyText(r *http.Request) (string, error) {
	file, _, err := r.FormFile("key_file")
	if _, tooLarge := errors.AsType[*http.MaxBytesError](err); tooLarge {
		return "", newUserError(http.StatusRequestEntityTooLarge, "That is too large to be a public key.")
	}
	if err != nil {
		return r.PostFormValue("key"), nil
	}
	defer file.Close()

	content, err := io.ReadAll(file)
	return string(content), err
}

// parsePublicKey returns the one public key in text, with its comment. It returns no part of any other
// text, which may be a private key and so must be neither stored nor shown.
func parsePublicKey(text string) (string, error) {
	// Editors on Windows may add a byte order mark, and PowerShell may write UTF-16.
	text, _, err := transform.String(unicode.BOMOverride(unicode.UTF8.NewDecoder()), text)
	if err != nil {
		return "", errNotPublicKey
	}

	// The parser would skip any line that it does not understand.
	line := strings.TrimSpace(text)
	if strings.ContainsAny(line, "\r\n") {
		return "", errNotPublicKey
	}

	key, comment, options, _, err := ssh.ParseAuthorizedKey([]byte(line))
	if err != nil {
		return "", errNotPublicKey
	}

	// Options restrict what a key may do, so the key must not be stored without them.
	if len(options) > 0 {
		return "", newUserError(http.StatusBadRequest, "Send the key without the options in front of it.")
	}

	encoded := strings.TrimSpace(string(ssh.MarshalAuthorizedKey(key)))
	return strings.TrimSpace(encoded + " " + comment), nil
}
