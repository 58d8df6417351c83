package guesses

import (
	"context"
	"crypto/sha256"
	"slices"
	"strings"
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

	runLimits = []limit{
		{tries: 100, window: runWindow, locks: true},
	}
)

// sessionCount returns the count for a session that guesses at its own user's secret.
func (l *Limiter) sessionCount(subject Subject) count {
	c := count{
		key:    sessionKey(subject.method, subject.identityID),
		limits: sessionCodeLimits,
		from:   subject.ownSession.String(),
	}
	if subject.isPassword() {
		c.limits = sessionPasswordLimits
	}
	return c
}

// knownCount returns the count for a known browser. since is the time of the identity's last RevokeAll.
// The tries from before that time may have been a thief's, so they are not held against this browser.
func (l *Limiter) knownCount(subject Subject, browser KnownBrowser, since time.Time) count {
	c := count{from: l.tag("browser " + browser.id), known: true, since: since}
	if subject.isPassword() {
		c.key = l.knownPasswordKeys(subject.identifier)[0]
		c.limits = passwordLimits
	} else {
		// A known browser has already proved the second factor, so it does not matter how its session began.
		c.key = l.codeKeys(subject.method, subject.identityID, afterPassword)[0]
		c.limits = codeLimits
	}
	return c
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
	if subject.isPassword() {
		own.key = l.passwordKeys(subject.identifier)[0]
		own.limits = passwordLimits
	} else {
		own.key = l.codeKeys(subject.method, subject.identityID, subject.began)[0]
		own.limits = codeLimits
	}
	return append(counts, own)
}

// passwordKeys returns the key of an identifier's count under each secret.
func (l *Limiter) passwordKeys(identifier string) []expiring.Key {
	return l.keyedKeys("guesses password " + FoldIdentifier(identifier))
}

// knownPasswordKeys is like passwordKeys for known browsers. It does not fold the identifier, or anyone
// could use up their tries from an account with a similar name. For most names the two keys are the same.
func (l *Limiter) knownPasswordKeys(identifier string) []expiring.Key {
	return l.keyedKeys("guesses password " + strings.ToLower(identifier))
}

// codeKeys returns the key of a count of an identity's codes, under each secret if it depends on one.
func (l *Limiter) codeKeys(method, identityID string, began beginning) []expiring.Key {
	// This count is the one that release 3 keeps for all codes, so the two releases share it.
	if method == store.MethodTOTP && began == afterPassword {
		return l.keyedKeys("guesses code " + identityID)
	}
	return []expiring.Key{identityKey(method+" "+string(began), identityID)}
}

func sessionKey(method, identityID string) expiring.Key {
	return identityKey(method+" by sessions", identityID)
}

func runKey(identityID string, began beginning) expiring.Key {
	return identityKey("run "+string(began), identityID)
}

func (l *Limiter) keyedKeys(text string) []expiring.Key {
	var keys []expiring.Key
	for _, hash := range l.cfg.Hashes(text) {
		keys = append(keys, expiring.Key(hash))
	}
	return keys
}

// identityKey returns the key of one kind of count of an identity. It needs no secret, because the
// store holds the identity's id in any case. So the count survives a rotation of the secrets.
func identityKey(kind, identityID string) expiring.Key {
	sum := sha256.Sum256([]byte("sessiongate guesses v1 " + kind + "\n" + identityID))
	return expiring.Key(sum[:])
}

// ClearIdentifier forgets the wrong passwords that were sent for an identifier.
func (l *Limiter) ClearIdentifier(ctx context.Context, identifier string) error {
	return l.clear(ctx, slices.Concat(l.passwordKeys(identifier), l.knownPasswordKeys(identifier)))
}

// ClearIdentity forgets an identity's wrong codes, and the wrong passwords of its own sessions.
func (l *Limiter) ClearIdentity(ctx context.Context, identityID string) error {
	keys := []expiring.Key{sessionKey(store.MethodPassword, identityID)}
	for _, method := range []string{store.MethodTOTP, store.MethodLookupSecret} {
		keys = append(keys, sessionKey(method, identityID))
		keys = append(keys, l.codeKeys(method, identityID, afterPassword)...)
		keys = append(keys, l.codeKeys(method, identityID, afterOther)...)
	}

	if err := l.clear(ctx, keys); err != nil {
		return err
	}
	return l.EndRun(ctx, identityID)
}

// EndRun forgets how many wrong authenticator codes in a row were sent for an identity.
func (l *Limiter) EndRun(ctx context.Context, identityID string) error {
	return l.clear(ctx, []expiring.Key{runKey(identityID, afterPassword), runKey(identityID, afterOther)})
}

func (l *Limiter) clear(ctx context.Context, keys []expiring.Key) error {
	for _, key := range keys {
		if err := l.cfg.Sessions.Expiring(key, triesName).Delete(ctx); err != nil {
			return err
		}
	}
	return nil
}
