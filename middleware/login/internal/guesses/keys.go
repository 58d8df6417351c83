package guesses

import (
	"crypto/sha256"
	"strings"

	"github.com/sessiongate/sessiongate/internal/expiring"
	"github.com/sessiongate/sessiongate/store"
)

// passwordKeys returns the key of an identifier's count under each secret.
func (l *Limiter) passwordKeys(identifier string) []expiring.Key {
	return l.keyedKeys("guesses password " + FoldIdentifier(identifier))
}

// knownPasswordKeys is like passwordKeys for known browsers. It does not fold the identifier, or anyone
// could use up their tries from an account with a similar name. For most names the two keys are the same.
func (l *Limiter) knownPasswordKeys(identifier string) []expiring.Key {
	return l.keyedKeys("guesses password " + strings.ToLower(identifier))
}

// requestKeys is like passwordKeys for the codes that strangers have asked for.
func (l *Limiter) requestKeys(identifier string) []expiring.Key {
	return l.keyedKeys("codes for strangers " + FoldIdentifier(identifier))
}

// knownRequestKeys is like knownPasswordKeys for the codes that known browsers have asked for.
func (l *Limiter) knownRequestKeys(identifier string) []expiring.Key {
	return l.keyedKeys("codes for known browsers " + strings.ToLower(identifier))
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
