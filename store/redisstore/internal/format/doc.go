// Package format is format version 1: the names of keys and channels, which docs/redis.md lists,
// and the bytes of pointers, messages and cursors. Package record has the records. It does no I/O,
// and of sessiongate imports only store and record.
//
// A pointer is 0x01, F (or P during an import), and the owner. An identity's hash has these fields:
//
//	t + a token's SHA-256       the record; or 0x01, M and the session's id if the token was replaced
//	s + session id, hex         0x01, when to forget it (8 bytes), its token hashes: the current and up to 16 replaced
//	open                        the ids that may be live, once MaxSessions has come near
//	r + 8 random bytes          until when it is kept (8 bytes), and a write's result, so that a retry does not apply it again
//	v + session id, hex         0x01, then for each value the length of its name (1 byte), the name, and its size (3 bytes)
//	v + session id, hex + name  the value's revision (8 bytes), and its data
//
// Each write samples the hash and prunes what is past its time. A visitor's hash has values under
// the session id of 32 zeros, and "claimed": the owner who took them over.
//
// The channel "changes" carries owners, or first halves of token hashes, in hex; anything else
// empties all caches. "link:roll" carries each [RollCall], and "link:<random>" one subscriber's
// heartbeats and answers. "link:members" carries nothing: it counts those who take part.
package format
