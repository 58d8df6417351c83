package main

import (
	"context"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/base32"
	"net/http"
	"time"

	"github.com/sessiongate/sessiongate/middleware"
)

// On a double click, a browser sends a form twice and shows only the second response. A form whose
// action must not happen twice therefore has a random form_id field. It lets the application
// recognize the second request, and give it the result of the first.

// repeatWindow is how long after a submission an identical one counts as a repeat.
const repeatWindow = time.Minute

// digestPurpose is the purpose under which a submissionRecord derives its Digest.
const digestPurpose = "digest"

// A submission identifies one filled-in form. Nobody else can guess it, since it contains the form_id.
type submission string

// submissionOf returns the submission that r carries. A request without a form_id, such as one from
// an API client, gets a random submission, so it never counts as a repeat.
func submissionOf(r *http.Request) submission {
	if r.PostFormValue("form_id") == "" {
		return submission(rand.Text())
	}

	text := r.URL.Path + "?" + r.PostForm.Encode()

	// A repeat must come from the same session. Registration is the exception, because its second
	// request may already carry the session that the first one created.
	session, signedIn := middleware.SessionFrom(r.Context())
	if signedIn && r.URL.Path != "/register" {
		text += " " + session.ID.String()
	}
	return submission(text)
}

// A submissionRecord is what an account remembers of the last form that changed it.
// It holds a digest rather than the submission itself, which may contain a password.
type submissionRecord struct {
	Salt   string
	Digest string
	At     time.Time
}

func newSubmissionRecord(sub submission) submissionRecord {
	record := submissionRecord{Salt: rand.Text(), At: time.Now()}
	record.Digest = record.derive(sub, digestPurpose)
	return record
}

// derive returns a secret that can be computed only by someone who knows sub.
// Each purpose gives a different secret.
func (record submissionRecord) derive(sub submission, purpose string) string {
	mac := hmac.New(sha256.New, []byte(sub))
	mac.Write([]byte(record.Salt + purpose))
	return base32.StdEncoding.EncodeToString(mac.Sum(nil))
}

// isRepeatedBy reports whether sub is the recorded submission, sent again within repeatWindow.
func (record submissionRecord) isRepeatedBy(sub submission) bool {
	if time.Since(record.At) >= repeatWindow {
		return false
	}

	digest := record.derive(sub, digestPurpose)
	return hmac.Equal([]byte(record.Digest), []byte(digest))
}

// updateOnce is like [accounts.update], except that a repeat of the last submission succeeds
// without calling change.
func (s accounts) updateOnce(
	ctx context.Context, email string, sub submission, change func(*account) error,
) (account, error) {
	return s.update(ctx, email, func(acct *account) error {
		if acct.LastForm.isRepeatedBy(sub) {
			return nil
		}

		acct.LastForm = newSubmissionRecord(sub)
		return change(acct)
	})
}
