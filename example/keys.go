package main

import (
	"io"
	"net/http"
	"strings"
)

// An sshKey is the content of a long form that requires sudo mode. If sudo mode runs out while the
// user is typing, a draft keeps the fields until the user returns from the login page.
type sshKey struct {
	Title string `json:"title"`
	Key   string `json:"key"`
}

// keyPage shows the form, filled in from the draft if there is one, and otherwise from the account.
func (a *app) keyPage(w http.ResponseWriter, r *http.Request, u user) error {
	typed, err := a.keyDraft.Take(w, r)
	if err != nil {
		return err
	}
	if typed == nil {
		return a.show(w, r, "key", u.Account.SSHKey)
	}

	a.flash(w, r, flashNotice, "Here is what you typed. Check it, choose any file again, and save.")
	key := sshKey{
		Title: typed.Get("title"),
		Key:   typed.Get("key"),
	}
	return a.show(w, r, "key", key)
}

func (a *app) saveKey(w http.ResponseWriter, r *http.Request, u user) error {
	key, err := readKeyForm(r)
	if err != nil {
		return err
	}

	isPublicKey := strings.HasPrefix(key.Key, "ssh-") || strings.HasPrefix(key.Key, "ecdsa-")
	if !isPublicKey {
		problem := newUserError(http.StatusBadRequest, "A public key begins with ssh- or ecdsa-.")
		return a.showProblem(w, r, "key", key, problem)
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

// readKeyForm reads the submitted form. An uploaded file takes the place of a key that was typed.
func readKeyForm(r *http.Request) (sshKey, error) {
	key := sshKey{
		Title: r.PostFormValue("title"),
		Key:   r.PostFormValue("key"),
	}

	file, _, err := r.FormFile("key_file")
	if err == nil {
		defer file.Close()

		content, err := io.ReadAll(file)
		if err != nil {
			return sshKey{}, err
		}
		key.Key = string(content)
	}

	key.Key = strings.TrimSpace(key.Key)
	return key, nil
}
