package main

import (
	"io"
	"net/http"
	"strings"
)

// sshKey is a long form behind sudo mode, which a draft takes through the prompt.
type sshKey struct {
	Title string `json:"title"`
	Key   string `json:"key"`
}

func (a *app) keyPage(w http.ResponseWriter, r *http.Request, u user) error {
	typed, err := a.keyDraft.Take(w, r)
	if err != nil {
		return err
	}
	if typed == nil {
		return a.show(w, r, "key", u.Account.SSHKey)
	}
	a.flash(w, r, notice, "Here is what you typed. Check it, choose any file again, and save.")
	return a.show(w, r, "key", sshKey{typed.Get("title"), typed.Get("key")})
}

func (a *app) saveKey(w http.ResponseWriter, r *http.Request, u user) error {
	key := sshKey{r.PostFormValue("title"), r.PostFormValue("key")}
	if file, _, err := r.FormFile("key_file"); err == nil {
		defer file.Close()
		text, err := io.ReadAll(file)
		if err != nil {
			return err
		}
		key.Key = string(text)
	}
	if key.Key = strings.TrimSpace(key.Key); !strings.HasPrefix(key.Key, "ssh-") && !strings.HasPrefix(key.Key, "ecdsa-") {
		return a.showProblem(w, r, "key", key, mistake{http.StatusBadRequest, "A public key begins with ssh- or ecdsa-."})
	}
	_, err := a.accounts.change(r.Context(), u.Account.Email, func(acct *account) error {
		acct.SSHKey = key
		return nil
	})
	if err != nil {
		return err
	}
	return a.done(w, r, "/account", "Your key has been saved.")
}
