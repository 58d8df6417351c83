package guesses

import (
	"context"
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"time"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

const (
	// knownFor is how long a browser stays known for a secret after it has last got that secret right.
	// A mark must not outlast the note with which RevokeAll ends it.
	knownFor = lifecycle.NoteLifetime

	// maxMarks is how many secrets one browser can be known for.
	maxMarks = 10
)

// A KnownBrowser is the content of a cookie that lists the secrets which a browser has got right. Its
// tries at those secrets are counted apart from everyone else's, so that a stranger's guesses cannot
// lock the owner out. The zero KnownBrowser is known for nothing.
type KnownBrowser struct {
	id    string
	marks []mark // the latest first
}

// BrowserOf reads the cookie of a browser.
func (l *Limiter) BrowserOf(cookieLines []string) KnownBrowser {
	opened, ok := l.cfg.KnownCookie.Open(cookieLines)
	if !ok {
		return KnownBrowser{}
	}
	return parseBrowser(string(opened.Payload), opened.Expires)
}

// Remember sets the cookie of a browser that has just got a subject's secret right. The secret is the
// given identity's, and generation is that of the identity's note when the secret was last checked.
func (l *Limiter) Remember(h http.Header, browser KnownBrowser, subject Subject, identityID, generation string) {
	// Nobody can use up the tries at a passkey, so a mark would protect nothing.
	if subject.method == store.MethodPasskey {
		return
	}

	if browser.id == "" {
		browser.id = rand.Text()
	}

	hashes := l.hashesOf(subject)
	marks := []mark{{
		accountHash:  hashes.exact[0],
		release3Hash: hashes.release3[0],
		owner:        store.OwnerOf(identityID),
		generation:   generation,
		expiresAt:    time.Now().Add(knownFor),
	}}

	// The other marks keep their own expiry, or a thief could keep one alive with an account of their own.
	for _, m := range browser.marks {
		if !hashes.match(m) && !m.hasExpired() && len(marks) < maxMarks {
			marks = append(marks, m)
		}
	}

	browser.marks = marks
	l.cfg.KnownCookie.Set(h, browser.format(), knownFor)
}

// knows reports whether a browser has a mark for the subject that has not expired or been ended. It
// also returns when RevokeAll last ended the identity's marks, or the zero time.
func (l *Limiter) knows(ctx context.Context, browser KnownBrowser, subject Subject) (since time.Time, isKnown bool, err error) {
	if len(browser.marks) == 0 {
		return time.Time{}, false, nil
	}

	i := slices.IndexFunc(browser.marks, l.hashesOf(subject).match)
	if i < 0 || browser.marks[i].hasExpired() {
		return time.Time{}, false, nil
	}

	// A mark from release 3 does not say whose it is, so only its expiry ends it.
	m := browser.marks[i]
	if m.isFromRelease3() {
		return time.Time{}, true, nil
	}

	note, err := l.cfg.Sessions.LastRevokeAll(ctx, m.owner)
	if err != nil {
		return time.Time{}, false, err
	}
	return note.At, !note.Supersedes(m.generation), nil
}

// subjectHashes are the hashes that stand for a subject in a browser's cookie, under each secret.
type subjectHashes struct {
	exact    []string
	release3 []string
}

func (l *Limiter) hashesOf(subject Subject) subjectHashes {
	// A browser that has got one kind of second-factor code right is known for the other kind too.
	if subject.identifier == "" {
		hashes := l.tags("known code " + subject.identityID)
		return subjectHashes{exact: hashes, release3: hashes}
	}

	// The spelling must be exact, so that signing in to an account with a similar name earns nothing.
	// A password and a sent code earn the same mark.
	return subjectHashes{
		exact:    l.tags("known password " + subject.identifier),
		release3: l.tags("known password " + strings.ToLower(subject.identifier)),
	}
}

func (h subjectHashes) match(m mark) bool {
	if m.isFromRelease3() {
		return slices.Contains(h.release3, m.release3Hash)
	}
	return slices.Contains(h.exact, m.accountHash)
}
