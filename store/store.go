package store

import (
	"context"
	"errors"
	"time"

	"github.com/google/uuid"
)

// These are the errors that a [Store] returns, possibly wrapped. Any other error means that the
// store could not answer, and says nothing about whether a session exists.
var (
	// ErrNotFound means that the store has no such session or holder of values.
	ErrNotFound = errors.New("session not found")

	// ErrConflict means that a write was not made, because the stored revision is not the one
	// that the writer expected, or because the token belongs to another session.
	ErrConflict = errors.New("the write conflicts with a stored session")

	// ErrDamaged means that the store has data for the session, but cannot decode it.
	ErrDamaged = errors.New("a stored session is damaged or has an unknown format version")

	// ErrBadCursor means that the store did not issue the Cursor of a [ListQuery].
	ErrBadCursor = errors.New("the page token is not one that this store issued")
)

// RetiredTokens is the number of replaced tokens that a store remembers for each session. A
// step-up replaces the session's token, and a logout that races with it must still be able to
// find the session by the old token.
const RetiredTokens = 16

// A Store keeps the records of sessions. It holds no rules about who is let in: it returns
// revoked and expired sessions too, and leaves it to the caller to judge them.
//
// All methods may be called concurrently. They treat a record as absent once its KeepUntil time
// has come. Package storetest checks that an implementation keeps this contract.
//
// The interface will not gain methods. Its argument structs may gain fields whose
// zero values keep today's meaning.
type Store interface {
	// Find returns the record that q selects, whether or not the session is live. It returns
	// [ErrNotFound] if there is no such record.
	Find(ctx context.Context, q Query) (*Record, error)

	// List returns the records that q selects, in any order, whether or not the sessions are
	// live. It also returns the cursor of the next page, which is empty after the last page.
	List(ctx context.Context, q ListQuery) (records []*Record, next string, err error)

	// Apply makes a change to the sessions of one identity. It makes all of the change or none
	// of it. The one exception is a change to hundreds of sessions, which a store may make in steps.
	// If it then fails, it returns the result of the finished steps, and the caller repeats the change.
	//
	// Once Apply has returned nil, no Find that starts later, in any process, gives an answer
	// from before the change. That holds even if the change found nothing to do.
	Apply(ctx context.Context, c Change) (Result, error)

	// Watch returns a channel that is closed within about half a second of any later change to
	// the token's session, unless that change is [Change.Quiet].
	//
	// The channel may also be closed when nothing has changed, so a store may implement Watch by
	// polling. When ctx ends, the store frees the resources of the watch.
	Watch(ctx context.Context, owner Owner, token TokenKey) <-chan struct{}
}

// A Query tells [Store.Find] which record to return. It selects the record by Token or, if Token
// is zero, by ID.
type Query struct {
	// Token is a current or replaced token of the session. If it has been replaced, the Token of
	// the returned record differs from it.
	Token TokenKey

	// ID is the id of the session.
	ID uuid.UUID

	// Owner, if set, limits a query by ID to the sessions of one identity.
	Owner Owner

	// Fresh forbids the store to answer from a cache.
	Fresh bool

	// Began, if set, is the result of [time.Now] when the caller's work began. A cache may judge
	// its answer as of that time, which saves it from reading the clock again.
	Began time.Time
}

// A ListQuery tells [Store.List] which records to return: all records of one identity at once, or
// one page of the records of all identities.
//
// Both kinds of listing skip damaged records. A caller that goes through every page gets each other
// record that exists throughout. It may get a record more than once if the store's servers change
// in the meantime.
type ListQuery struct {
	// Owner selects all records of one identity. If it is zero, Cursor and Limit select a page.
	Owner Owner

	// OmitRevoked says that the caller has no use for the Owner's revoked records, which are those
	// whose Session.Active is false. The store may leave them out, and may also ignore this field.
	// It must still return a session that has expired without being revoked.
	OmitRevoked bool

	// Cursor is the cursor that came with the previous page. It is empty for the first page.
	Cursor string

	// Limit is the largest number of records in a page. It must be positive.
	Limit int
}

// A Change is a write to the sessions of one identity, which [Store.Apply] makes. It sets at most one
// of Add, Replace and Identity.
type Change struct {
	// Owner says whose sessions are changed. It may be zero only if the change does nothing but
	// revoke one token. It then stands for the owner of that token.
	Owner Owner

	// Add is a new session to store. If a session with its id is already stored, the whole
	// change does nothing. If its token belongs to another session, Apply returns [ErrConflict].
	Add *Record

	// Values are the values, by name, with which the session in Add starts. Only a [ValueStore]
	// is given any.
	Values map[string][]byte

	// Imported says that another system made the session in Add. Its id and its token may
	// therefore already be stored under another owner.
	Imported bool

	// MaxLive, if positive, limits the number of the owner's live sessions, including the one in
	// Add. The store revokes the sessions that were issued earliest until the limit is met, but
	// never the one in Add.
	//
	// Here a session is live if it is active and its LiveUntil time has not come. The store may
	// also revoke sessions whose LiveUntil time has come, and does not report those.
	MaxLive int

	// Replace overwrites the stored record that has the same session id, provided that the two
	// records have the same Revision. Otherwise Apply returns [ErrConflict].
	Replace *Record

	// Quiet allows caches and watchers to miss the write of Replace for a few seconds.
	Quiet bool

	// Identity replaces the identity in each of the owner's records. A store may leave out the
	// revoked ones, so that the cost of the change need not depend on their number.
	Identity *Identity

	// Revoke lists tokens whose sessions become inactive. A token may be current or replaced.
	Revoke []TokenKey

	// RevokeAll makes all of the owner's sessions inactive, apart from those in Except. It also
	// removes the owner's damaged records.
	RevokeAll bool

	// Except lists the ids of the sessions that RevokeAll leaves as they are.
	Except []uuid.UUID
}

// A Result lists the ids of the sessions that were live until a [Change] ended them.
type Result struct {
	// Revoked lists the sessions that [Change.Revoke] or [Change.RevokeAll] ended.
	Revoked []uuid.UUID

	// Evicted lists the sessions that were ended to meet [Change.MaxLive].
	Evicted []uuid.UUID
}
