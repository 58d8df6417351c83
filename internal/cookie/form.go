package cookie

import (
	"crypto/rand"
	"net/http"
)

// A browser keeps a form that was refused in its history, with the password in it. Back and Reload
// send it again, even after the user has signed out and left. So each sign-out begins a new epoch, and
// each login form names the epoch in which it was shown.

// firstEpoch is the epoch of a browser that has not signed out since it was started.
const firstEpoch = "0"

// epochLength is enough random characters to tell one browser's epochs apart. An epoch is no secret.
const epochLength = 8

// Form returns the cookie that package login sets with each form.
func (j *Jar) Form() Private {
	return j.form
}

// Epoch returns the browser's current epoch.
func (j *Jar) Epoch(cookieLines []string) string {
	if epoch := j.epoch.Get(cookieLines); epoch != "" {
		return epoch
	}
	return firstEpoch
}

// SignedOutSince reports whether the browser has signed out since the given epoch. It reports false
// if the browser has no cookie that would tell.
func (j *Jar) SignedOutSince(cookieLines []string, epoch string) bool {
	current := j.Epoch(cookieLines)
	return current != firstEpoch && current != epoch
}

// HasSignedOut reports whether the browser has a cookie which says that it has ever signed out.
func (j *Jar) HasSignedOut(cookieLines []string) bool {
	return j.Epoch(cookieLines) != firstEpoch
}

// BeginEpoch records that the browser has signed out, if it may have a login form in its history.
func (j *Jar) BeginEpoch(h http.Header, cookieLines []string) {
	// The form's cookie is host-only, so a logout at another host of the domain does not see it.
	mayHaveForm := j.form.sealed.isIn(cookieLines) || j.HasDomain()
	if mayHaveForm && j.HasSecret() {
		j.epoch.Set(h, rand.Text()[:epochLength], 0)
	}
}
