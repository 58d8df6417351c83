package guesses

import (
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/internal/lifecycle"
	"github.com/sessiongate/sessiongate/store"
)

// A Subject is a secret that is being guessed, or a code that is being asked for.
type Subject struct {
	method     string // the name of a method, or codeRequest
	identifier string // for a first factor that names its user, exactly as it was typed
	identityID string // for a second factor, and for a session's own secret

	// ownSession is set if the guesser is a session that has already proved this kind of secret.
	ownSession uuid.UUID

	// began is set for a second-factor code. It says how the guesser's session began.
	began beginning
}

// codeRequest is the method of a request to send a code.
const codeRequest = "code request"

// A beginning says what a session's first method was. Strangers' codes are counted apart for each,
// so that someone with a stolen password cannot block the owner's reset of it.
type beginning string

const (
	afterPassword beginning = "after a password"
	afterOther    beginning = "after another method"
)

// Password returns the subject for the password of whoever has this identifier.
func Password(identifier string) Subject {
	return Subject{method: store.MethodPassword, identifier: identifier}
}

// CodeRequest returns the subject for sending a code to whoever has this identifier. Each code that is
// sent counts as a wrong try.
func CodeRequest(identifier string) Subject {
	return Subject{method: codeRequest, identifier: identifier}
}

// SentCode returns the subject for a code that was sent for this identifier. Each code keeps count of
// its own tries, so here they count only toward the limit of an address.
func SentCode(identifier string) Subject {
	return Subject{method: store.MethodCode, identifier: identifier}
}

// Passkey returns the subject for anyone's passkey. It cannot be guessed, so its tries count only
// toward the limit of an address.
func Passkey() Subject {
	return Subject{method: store.MethodPasskey}
}

// Code returns the subject for one kind of second-factor code of a session's user. The session may be
// pending.
func Code(method string, session *store.Session) Subject {
	completed := lifecycle.OwnMethods(session)

	subject := Subject{method: method, identityID: session.Identity.ID, began: afterOther}
	if len(completed) > 0 && completed[0].Name == store.MethodPassword {
		subject.began = afterPassword
	}

	// A session that has only a first factor may be a thief's, and must not use up the owner's tries.
	isSecondFactor := func(m store.Method) bool { return m.Level() >= store.AAL2 }
	if session.AAL >= store.AAL2 && slices.ContainsFunc(completed, isSecondFactor) {
		return subject.OwnedBy(session)
	}
	return subject
}

// OwnedBy returns the subject as that of a live session's own user.
func (s Subject) OwnedBy(session *store.Session) Subject {
	s.identityID = session.Identity.ID
	s.ownSession = session.ID
	return s
}

// Excludes reports whether a right secret of this identity must not be accepted for the subject. A try
// that was counted as a guess at one user's secret must not find out about another user's.
func (s Subject) Excludes(identityID string) bool {
	return s.identityID != "" && s.identityID != identityID
}
