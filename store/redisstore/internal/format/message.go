package format

import (
	"encoding/hex"
	"slices"

	"github.com/sessiongate/sessiongate/store"
)

// A Topic says which sessions a change affects. It is an owner or, for a token that names no
// owner, the first half of the token's hash.
type Topic [16]byte

// TopicsOf returns the topics under which a change to the token's session may be announced. If the
// token names its owner, the two topics are the same.
func TopicsOf(owner store.Owner, token store.TokenKey) [2]Topic {
	if token.Owner == (store.Owner{}) {
		return [2]Topic{Topic(owner), Topic(token.Hash[:])}
	}
	return [2]Topic{Topic(owner), Topic(owner)}
}

// EncodeMessage returns the message that announces a change, which is the list of its topics in hex.
func EncodeMessage(c store.Change) []byte {
	message := hex.AppendEncode(nil, c.Owner[:])

	// The owner of an imported token is unknown if its pointer has been lost, but a cache may
	// still hold its session. Such a token therefore has a topic of its own.
	for _, token := range c.Revoke {
		if token.Owner == (store.Owner{}) {
			message = hex.AppendEncode(message, token.Hash[:len(Topic{})])
		}
	}
	return message
}

// DecodeMessage returns the topics of an announcement. It returns false if it cannot read the
// message, and the caller must then assume that any session may have changed.
func DecodeMessage(message string) (topics []Topic, ok bool) {
	raw, err := hex.DecodeString(message)
	if err != nil || len(raw) == 0 || len(raw)%len(Topic{}) != 0 {
		return nil, false
	}

	for topic := range slices.Chunk(raw, len(Topic{})) {
		topics = append(topics, Topic(topic))
	}
	return topics, true
}
