package format

import (
	"encoding/hex"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// Keys is the prefix, and builds every name that goes to Redis. No command
// takes two keys, so Cluster needs no hash tags and a migrating slot keeps working.
type Keys string

// Sessions names the hash that holds all of one identity's sessions.
func (k Keys) Sessions(owner store.Owner) string {
	return string(k) + "i:" + hex.EncodeToString(owner[:])
}

// IDPointer names the [Pointer] of a session id.
func (k Keys) IDPointer(id uuid.UUID) string { return string(k) + "s:" + HexID(id) }

// TokenPointer names the [Pointer] of an imported token.
func (k Keys) TokenPointer(token store.TokenKey) string {
	return string(k) + "t:" + hex.EncodeToString(token.Hash[:])
}

// Probe names a key that is never created.
func (k Keys) Probe() string { return string(k) + "probe" }

// ChangesChannel names the channel on which writers announce changes.
func (k Keys) ChangesChannel() string { return string(k) + "changes" }

// LinkChannel names the channel that one connection alone subscribes to. link is random.
func (k Keys) LinkChannel(link string) string { return string(k) + "link:" + link }

// RollChannel names the channel of each [RollCall]. An ACL that allows the links allows it.
func (k Keys) RollChannel() string { return k.LinkChannel("roll") }

// MembersChannel names a silent channel, by which those who answer a RollCall are counted. Anyone
// might listen to the roll channel itself.
func (k Keys) MembersChannel() string { return k.LinkChannel("members") }

var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// SessionsPattern matches every identity's hash.
func (k Keys) SessionsPattern() string { return globEscaper.Replace(string(k)) + "i:*" }

// OwnerOf reverses Sessions. It fails for keys of a longer prefix that match the pattern.
func (k Keys) OwnerOf(key string) (store.Owner, bool) {
	raw, err := hex.DecodeString(strings.TrimPrefix(key, string(k)+"i:"))
	if err != nil || len(raw) != len(store.Owner{}) {
		return store.Owner{}, false
	}
	return store.Owner(raw), true
}

// TokenField names a token's field in its identity's hash.
func TokenField(token store.TokenKey) string { return "t" + string(token.Hash[:]) }

// HexID is a session id as keys, fields and scripts spell it.
func HexID(id uuid.UUID) string { return hex.EncodeToString(id[:]) }

// TrackedPrefixes begin the names of the keys whose loss ends a session.
func (k Keys) TrackedPrefixes() []string { return []string{string(k) + "i:", string(k) + "t:"} }

// TopicOf returns what a change to such a key is about.
func (k Keys) TopicOf(key string) (Topic, bool) {
	for _, prefix := range k.TrackedPrefixes() {
		if name, ok := strings.CutPrefix(key, prefix); ok {
			if raw, err := hex.DecodeString(name); err == nil && len(raw) >= len(Topic{}) {
				return Topic(raw), true
			}
		}
	}
	return Topic{}, false
}

// Values names the hash that holds a holder's values. A session's are beside its record,
// so they last as long as it does, whichever release extends it.
func (k Keys) Values(h store.Holder) string {
	if h.Visitor == (store.Visitor{}) {
		return k.Sessions(h.Owner)
	}
	return string(k) + "v:" + hex.EncodeToString(h.Visitor[:])
}

// KeepFor returns a key's TTL in milliseconds. It is relative, so that it holds whatever
// Redis's clock says.
func KeepFor(until time.Time) int64 {
	const century = 100 * 365 * 24 * time.Hour
	return min(max(time.Until(until), 0), century).Milliseconds() + 1
}

// RetiredTo returns the hex id of the session in which a token was replaced.
func RetiredTo(value string) (id string, ok bool) {
	if len(value) != 2+32 || value[0] != formatVersion || value[1] != 'M' {
		return "", false
	}
	return value[2:], true
}
