package format

import (
	"encoding/hex"
	"strings"
	"time"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// These follow the store's prefix in the name of a key, and say what the key holds.
const (
	identityKey     = "i:"
	idPointerKey    = "s:"
	tokenPointerKey = "t:"
	visitorKey      = "v:"
)

// Keys is the prefix of a store. Its methods build the name of every key and channel.
//
// No command takes two keys. Redis Cluster therefore needs no hash tags, and a slot keeps working
// while it migrates.
type Keys string

// Sessions returns the name of the hash that holds all sessions of one identity.
func (k Keys) Sessions(owner store.Owner) string {
	return string(k) + identityKey + hex.EncodeToString(owner[:])
}

// Values returns the name of the hash that holds the values of h. A session's values are in the
// same hash as its record, so that they last as long as the session, even if it is extended by a
// release that knows nothing of values.
func (k Keys) Values(h store.Holder) string {
	if h.Visitor == (store.Visitor{}) {
		return k.Sessions(h.Owner)
	}
	return string(k) + visitorKey + hex.EncodeToString(h.Visitor[:])
}

// IDPointer returns the name of the [Pointer] that leads from a session id to its owner.
func (k Keys) IDPointer(id uuid.UUID) string {
	return string(k) + idPointerKey + HexID(id)
}

// TokenPointer returns the name of the [Pointer] that leads from an imported token to its owner.
func (k Keys) TokenPointer(token store.TokenKey) string {
	return string(k) + tokenPointerKey + hex.EncodeToString(token.Hash[:])
}

// Probe returns the name of a key that is never created. Commands that only test the server use it.
func (k Keys) Probe() string {
	return string(k) + "probe"
}

// ChangesChannel returns the name of the channel on which writers announce changes.
func (k Keys) ChangesChannel() string {
	return string(k) + "changes"
}

// LinkChannel returns the name of the channel to which only one connection subscribes. The argument
// is the random id of that connection.
func (k Keys) LinkChannel(link string) string {
	return string(k) + "link:" + link
}

// RollChannel returns the name of the channel that carries each [RollCall]. It is named like a
// [Keys.LinkChannel], so that an ACL which allows those channels allows this one too.
func (k Keys) RollChannel() string {
	return k.LinkChannel("roll")
}

// MembersChannel returns the name of a channel that carries no messages. The instances that answer
// a [RollCall] subscribe to it so that they can be counted. The subscribers of the roll channel
// would give the wrong count, because any client might listen there.
func (k Keys) MembersChannel() string {
	return k.LinkChannel("members")
}

// globEscaper escapes the characters that have a meaning in the pattern of a SCAN command.
var globEscaper = strings.NewReplacer(`\`, `\\`, `*`, `\*`, `?`, `\?`, `[`, `\[`, `]`, `\]`)

// SessionsPattern returns a pattern for SCAN that matches the hash of every identity.
func (k Keys) SessionsPattern() string {
	return globEscaper.Replace(string(k)) + identityKey + "*"
}

// OwnerOf is the inverse of [Keys.Sessions]. It returns false for a key that matches
// [Keys.SessionsPattern] but belongs to a store with a longer prefix.
func (k Keys) OwnerOf(key string) (store.Owner, bool) {
	name := strings.TrimPrefix(key, string(k)+identityKey)
	raw, err := hex.DecodeString(name)
	if err != nil || len(raw) != len(store.Owner{}) {
		return store.Owner{}, false
	}
	return store.Owner(raw), true
}

// TrackedPrefixes returns the prefixes of the keys whose loss ends a session. The store asks Redis
// to report every change to those keys.
func (k Keys) TrackedPrefixes() []string {
	return []string{string(k) + identityKey, string(k) + tokenPointerKey}
}

// TopicOf returns the topic that a change to a tracked key affects. It returns false for any other
// key.
func (k Keys) TopicOf(key string) (Topic, bool) {
	for _, prefix := range k.TrackedPrefixes() {
		name, ok := strings.CutPrefix(key, prefix)
		if !ok {
			continue
		}

		// The name is an owner, or a token's hash, whose first half is the topic.
		raw, err := hex.DecodeString(name)
		if err == nil && len(raw) >= len(Topic{}) {
			return Topic(raw), true
		}
	}
	return Topic{}, false
}

// TokenField returns the name of a token's field in the hash of its identity.
func TokenField(token store.TokenKey) string {
	return "t" + string(token.Hash[:])
}

// SessionOfField returns the session id, in hex, if the field is the entry of a session.
func SessionOfField(field string) (id string, ok bool) {
	id, ok = strings.CutPrefix(field, "s")
	return id, ok && len(id) == HexIDSize
}

// HexIDSize is the length of a result of [HexID].
const HexIDSize = 32

// HexID returns a session id as it is written in keys, fields and scripts: in hex, with no hyphens.
func HexID(id uuid.UUID) string {
	return hex.EncodeToString(id[:])
}

// RetiredTo examines the value of a token's field. If the token has been replaced, it returns the
// id of its session, in hex. Otherwise it returns false.
func RetiredTo(value string) (id string, ok bool) {
	const (
		stateRetired = 'M'
		headerSize   = 2 // the version and the state
	)
	if len(value) != headerSize+HexIDSize || value[0] != formatVersion || value[1] != stateRetired {
		return "", false
	}
	return value[headerSize:], true
}

// KeepFor returns the TTL, in milliseconds, for a key that must last until the given time. The TTL
// is always positive. Unlike an absolute time, it has the same effect whatever Redis's clock says.
func KeepFor(until time.Time) int64 {
	const century = 100 * 365 * 24 * time.Hour

	ttl := min(max(time.Until(until), 0), century)
	return ttl.Milliseconds() + 1
}
