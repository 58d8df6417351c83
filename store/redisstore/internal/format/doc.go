// Package format defines version 1 of what redisstore keeps in Redis and sends through it: the
// names of keys and channels, which docs/redis.md lists, and the bytes of pointers, messages and
// cursors. Package record defines the bytes of the sessions themselves. Instances of different
// releases share one Redis, so none of this may change.
//
// The package does no I/O. The only packages of sessiongate that it imports are store and record.
//
// # Keys
//
// All sessions of one identity are in one hash, which has these fields:
//
//	t + a token's SHA-256
//		The record of the token's session. If the token has been replaced, the field
//		has 0x01, the letter M and the session id instead.
//	s + session id in hex
//		The session's entry: 0x01, the time at which to forget the session (8 bytes),
//		the hash of its current token, and the hashes of up to 16 replaced tokens.
//	open
//		The open list: the ids, in hex, of all sessions that have not been revoked, and
//		perhaps of some that have. It exists once the identity has come near to
//		MaxSessions, or the hash has some hundreds of fields. A list that begins with "?"
//		and 8 random bytes is a draft, which has only the sessions added since. If the
//		field begins with "+", the rest of it continues the next field.
//	open:older
//		The beginning of a long open list.
//	digest
//		A [Digest] of the revoked sessions.
//	identity
//		The identity section of the latest update, once an update has come in batches.
//	r + 8 random bytes
//		A receipt, which keeps a retried write from being applied twice: the time until
//		which it is kept (8 bytes), and the result of the write. A survey, which rebuilds or
//		shortens the open list, keeps the number of its latest step (8 bytes) in one.
//	v + session id in hex
//		The index of the session's values: 0x01, and then for each value the length of
//		its name (1 byte), the name, and the size of its data (3 bytes).
//	v + session id in hex + name
//		One value: its revision (8 bytes) and its data.
//
// When an older release adds a session, it either extends the open list or deletes the field "open".
// It takes a field that begins with "?" or "+" for damaged, because of its length, and replaces it with
// a complete list. So whichever releases write, a list that is there and is no draft is complete.
//
// Each write samples the fields of the hash, and deletes those that have expired.
//
// A visitor has a hash of its own, in which its values are kept under a session id of 32 zeros.
// Once a login has taken them over, the field "claimed" has the owner who did so.
//
// A [Pointer] is a string key. It has 0x01, the letter F (or P during an import), and an owner.
//
// # Channels
//
//	changes
//		Announces changes. A message is a list of owners, or of first halves of token
//		hashes, in hex. Any other message empties all caches.
//	link:roll
//		Carries the roll call, in which instances say that they are present and ask one
//		another to confirm changes.
//	link:<random>
//		Carries the heartbeats of one subscriber, and the answers to its questions.
//	link:members
//		Carries nothing. Its subscribers are the instances that take part in the roll call.
package format
