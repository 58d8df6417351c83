package cookie

import (
	"encoding/binary"
	"net/http"
	"slices"
	"time"

	"github.com/sessiongate/sessiongate/store"
)

// maxTrusts is how many users can trust one browser.
const maxTrusts = 10

// A Trust says that one user has trusted this browser. It has the same fields as lifecycle.Trust, which
// documents them.
type Trust struct {
	Owner       store.Owner
	Generation  string
	Method      string
	CompletedAt time.Time
	ExpiresAt   time.Time
}

// TrustOf returns the owner's entry in the browser's trust cookie. Only the store can say whether that
// trust still holds.
func (j *Jar) TrustOf(cookieLines []string, owner store.Owner) (Trust, bool) {
	for _, trust := range decodeTrusts(j.trust.Get(cookieLines)) {
		if trust.Owner == owner {
			return trust, true
		}
	}
	return Trust{}, false
}

// AddTrust puts a trust into the browser's cookie, in place of any earlier one of the same owner. If
// there are then too many, the oldest is forgotten.
func (j *Jar) AddTrust(h http.Header, cookieLines []string, added Trust) {
	trusts := []Trust{added}
	for _, trust := range decodeTrusts(j.trust.Get(After(cookieLines, h))) {
		if trust.Owner != added.Owner && time.Now().Before(trust.ExpiresAt) && len(trusts) < maxTrusts {
			trusts = append(trusts, trust)
		}
	}

	last := slices.MaxFunc(trusts, func(a, b Trust) int { return a.ExpiresAt.Compare(b.ExpiresAt) })
	j.setTrusts(h, encodeTrusts(trusts), last.ExpiresAt)
}

// ResealTrusts seals the trust cookie again under the first secret, if it is sealed under an old one.
// It renews no trust.
func (j *Jar) ResealTrusts(h http.Header, cookieLines []string) {
	opened, ok := j.trust.Open(After(cookieLines, h))
	if ok && opened.SecretIndex > 0 {
		j.setTrusts(h, string(opened.Payload), opened.Expires)
	}
}

func (j *Jar) setTrusts(h http.Header, text string, expiresAt time.Time) {
	// A lifetime of zero would stand for a transient cookie.
	j.trust.Set(h, text, max(time.Until(expiresAt), time.Millisecond))
}

// encodeTrusts returns the text of a trust cookie: the fields of each trust in turn, the latest trust
// first. They are written as those of a flash are. CompletedAt is in Unix nanoseconds, so that it is
// kept exactly, and ExpiresAt is in Unix milliseconds.
func encodeTrusts(trusts []Trust) string {
	var payload []byte
	for _, trust := range trusts {
		payload = appendString(payload, string(trust.Owner[:]))
		payload = appendString(payload, trust.Generation)
		payload = appendString(payload, trust.Method)
		payload = binary.AppendVarint(payload, trust.CompletedAt.UnixNano())
		payload = binary.AppendVarint(payload, trust.ExpiresAt.UnixMilli())
	}
	return string(payload)
}

// decodeTrusts reverses encodeTrusts. It does not check the text, which must come from a sealed cookie.
func decodeTrusts(text string) []Trust {
	var trusts []Trust
	for payload := []byte(text); len(payload) > 0; {
		var trust Trust
		var owner string
		var completedAt, expiresAt int64

		owner, payload = readString(payload)
		trust.Generation, payload = readString(payload)
		trust.Method, payload = readString(payload)
		completedAt, payload = readVarint(payload)
		expiresAt, payload = readVarint(payload)

		trust.Owner = store.Owner([]byte(owner))
		trust.CompletedAt = time.Unix(0, completedAt).UTC()
		trust.ExpiresAt = time.UnixMilli(expiresAt).UTC()
		trusts = append(trusts, trust)
	}
	return trusts
}
