package guesses

import (
	"slices"

	"github.com/google/uuid"

	"github.com/sessiongate/sessiongate/store"
)

// A Subject is a secret that is being guessed.
type Subject struct {
	method     string
	identifier string // for a password, exactly as it was typed
	identityID string // for a code, and for a session's own password

	// ownSession is set if the guesser is a session that has already proved this kind of secret.
	ownSession uuid.UUID

	// began is set for a code. It says how the guesser's session began.
	began beginning
}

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

// OwnPassword returns the subject for the password of a live session's own user.
func OwnPassword(identifier string, session *store.Session) Subject {
	subject := Password(identifier)
	subject.identityID = session.Identity.ID
	subject.ownSession = session.ID
	return subject
}

// Code returns the subject for one kind of second-factor code of a session's user. The session may be
// pending.
func Code(method string, session *store.Session) Subject {
	subject := Subject{method: method, identityID: session.Identity.ID, began: afterOther}
	if len(session.Methods) > 0 && session.Methods[0].Name == store.MethodPassword {
		subject.began = afterPassword
	}

	// A session that has only a first factor may be a thief's, and must not use up the owner's tries.
	isSecondFactor := func(m store.Method) bool { return m.Level() >= store.AAL2 }
	if session.AAL >= store.AAL2 && slices.ContainsFunc(session.Methods, isSecondFactor) {
		subject.ownSession = session.ID
	}
	return subject
}

func (s Subject) isPassword() bool {
	return s.method == store.MethodPassword
}

// Excludes reports whether a right secret of this identity must not be accepted for the subject. A try
// that was counted as a guess at one user's secret must not find out about another user's.
func (s Subject) Excludes(identityID string) bool {
	return s.identityID != "" && s.identityID != identityID
}
