package guesses

import (
	"time"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// A count is one record of tries in the store, together with the rules that apply to a guesser in it.
type count struct {
	key    expiring.Key
	limits []limit

	// from and known are what the guesser's tries are marked with.
	from  string
	known bool

	// since, if set, is the time of the oldest wrong try that still counts against the whole group.
	since time.Time

	// mergeWithin, if set, makes wrong tries that are this close together share one entry. That keeps
	// the record small under a high limit. Only a count that no older release rewrites may use it.
	mergeWithin time.Duration
}

// runWindow is how long a run of wrong codes is remembered after the last of them.
const runWindow = 30 * 24 * time.Hour

// Sessions and known browsers each have a limit to themselves, and also one that they share, because
// someone who once had the secret may have made many of them.
var (
	sessionPasswordLimits = []limit{
		{tries: 8, window: 5 * time.Minute, fromEach: true},
		{tries: 24, window: time.Hour, fromEach: true},
		{tries: 256, window: time.Hour},
	}
	sessionCodeLimits = []limit{
		{tries: 8, window: time.Hour, fromEach: true},
		{tries: 64, window: time.Hour},
	}

	// Known browsers and strangers are listed in one record, as release 3 lists them.
	passwordLimits = []limit{
		{tries: 8, window: 5 * time.Minute, known: true, fromEach: true},
		{tries: 256, window: time.Hour, known: true},
		{tries: 8, window: 5 * time.Minute, fromEach: true},
		{tries: 24, window: time.Hour, fromEach: true},
		{tries: 64, window: time.Hour},
	}
	codeLimits = []limit{
		{tries: 8, window: time.Hour, known: true, fromEach: true},
		{tries: 64, window: time.Hour, known: true},
		{tries: 8, window: time.Hour},
	}

	// These limit the codes that are sent. Each group has a record of its own.
	sessionRequestLimits = []limit{
		{tries: 8, window: time.Hour},
	}
	knownRequestLimits = []limit{
		{tries: 8, window: time.Hour, known: true},
	}
	strangerRequestLimits = []limit{
		{tries: 4, window: time.Hour, fromEach: true},
		{tries: 12, window: time.Hour},
	}

	runLimits = []limit{
		{tries: 100, window: runWindow, locks: true},
	}
)

// sessionCounts returns the counts for a session that guesses at its own user's secret.
func sessionCounts(subject Subject) []count {
	c := count{key: sessionKey(subject.method, subject.identityID), from: subject.ownSession.String()}

	switch subject.method {
	case store.MethodPassword:
		c.limits = sessionPasswordLimits
	case store.MethodTOTP, store.MethodLookupSecret:
		c.limits = sessionCodeLimits
	case codeRequest:
		c.limits = sessionRequestLimits
	default:
		return nil
	}
	return []count{c}
}

// knownCounts returns the counts for a known browser. since is the time of the identity's last RevokeAll.
// The tries from before that time may have been a thief's, so they are not held against this browser.
func (l *Limiter) knownCounts(subject Subject, browser KnownBrowser, since time.Time) []count {
	c := count{from: l.tag("browser " + browser.id), known: true, since: since}

	switch subject.method {
	case store.MethodPassword:
		c.key = l.knownPasswordKeys(subject.identifier)[0]
		c.limits = passwordLimits
	case store.MethodTOTP, store.MethodLookupSecret:
		// A known browser has already proved the second factor, so it does not matter how its session began.
		c.key = l.codeKeys(subject.method, subject.identityID, afterPassword)[0]
		c.limits = codeLimits
	case codeRequest:
		c.key = l.knownRequestKeys(subject.identifier)[0]
		c.limits = knownRequestLimits
	default:
		return nil
	}
	return []count{c}
}

// strangerCounts returns the counts for anyone else.
//
// The count of the address comes first. So once an address has used up its tries, it can put nothing
// more into the store, whatever names it makes up.
func (l *Limiter) strangerCounts(subject Subject, address string) []count {
	var counts []count
	client := networkOf(address)

	if l.cfg.WrongPerAddress > 0 && client.isPublic {
		counts = append(counts, count{
			key:         expiring.Key(l.cfg.Hashes("guesses from " + client.name)[0]),
			limits:      []limit{{tries: l.cfg.WrongPerAddress, window: time.Hour}},
			mergeWithin: time.Minute,
		})
	}

	// Eight codes an hour would be enough to hit six digits in the end. Recovery codes are too long for
	// that, and they are never locked so that the owner always has a way in.
	if subject.method == store.MethodTOTP {
		counts = append(counts, count{
			key:         runKey(subject.identityID, subject.began),
			limits:      runLimits,
			mergeWithin: forever,
		})
	}

	own := count{from: l.tag("address " + client.name)}
	switch subject.method {
	case store.MethodPassword:
		own.key = l.passwordKeys(subject.identifier)[0]
		own.limits = passwordLimits
	case store.MethodTOTP, store.MethodLookupSecret:
		own.key = l.codeKeys(subject.method, subject.identityID, subject.began)[0]
		own.limits = codeLimits
	case codeRequest:
		own.key = l.requestKeys(subject.identifier)[0]
		own.limits = strangerRequestLimits
	default:
		return counts
	}
	return append(counts, own)
}
