package guesses

import (
	"crypto/rand"
	"net/http"
	"slices"
	"strings"
	"time"
)

const (
	// knownFor is how long a browser stays known after it has last got a secret right.
	knownFor = 90 * 24 * time.Hour

	// maxKnownAccounts is how many secrets one browser can be known for.
	maxKnownAccounts = 10
)

// A KnownBrowser is the content of a cookie that lists the secrets which a browser has got right. Its
// tries at those secrets are counted apart from everyone else's, so that a stranger's guesses cannot
// lock the owner out. The zero KnownBrowser is known for nothing.
type KnownBrowser struct {
	id string

	// knownAccounts holds an accountHash for each of those secrets, the latest first.
	knownAccounts []string
}

// BrowserOf reads the cookie of a request's browser. Its text is the id and then the hashes, with
// spaces between them.
func (l *Limiter) BrowserOf(r *http.Request) KnownBrowser {
	words := strings.Fields(l.knownCookie.Get(r.Header["Cookie"]))
	if len(words) == 0 {
		return KnownBrowser{}
	}
	return KnownBrowser{id: words[0], knownAccounts: words[1:]}
}

// Remember sets the cookie of a browser that has just got a subject's secret right.
func (l *Limiter) Remember(h http.Header, browser KnownBrowser, subject Subject) {
	id := browser.id
	if id == "" {
		id = rand.Text()
	}

	latest := l.accountHash(subject)
	accounts := []string{latest}
	for _, account := range browser.knownAccounts {
		if account != latest && len(accounts) < maxKnownAccounts {
			accounts = append(accounts, account)
		}
	}

	l.knownCookie.Set(h, id+" "+strings.Join(accounts, " "), knownFor)
}

func (l *Limiter) knows(browser KnownBrowser, subject Subject) bool {
	return slices.Contains(browser.knownAccounts, l.accountHash(subject))
}

// accountHash is what stands for a subject in a browser's cookie.
func (l *Limiter) accountHash(subject Subject) string {
	return l.tag("known " + subject.exact)
}
