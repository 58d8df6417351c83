package format

import "github.com/sessiongate/sessiongate/store"

// A stored pointer is the format version, one of these two states, and the owner.
const (
	pointerFinal   = 'F'
	pointerPending = 'P'

	pointerHeaderSize = 2
)

// A Pointer is a key that leads from a session id, or from a token that names no owner, to the
// owner whose hash has the record.
//
// In Redis Cluster a pointer is in another slot than the record, so the two cannot be written
// atomically. The pointer is written first, because a pointer that leads to no record is harmless.
type Pointer struct {
	Owner store.Owner

	// Pending marks the pointer of an import that may not have stored its record yet.
	Pending bool
}

// Encode returns the value of the pointer's key.
func (p Pointer) Encode() []byte {
	state := byte(pointerFinal)
	if p.Pending {
		state = pointerPending
	}
	return append([]byte{formatVersion, state}, p.Owner[:]...)
}

// DecodePointer reads the value of a pointer's key. It returns [store.ErrDamaged] for a value that
// is not a pointer.
func DecodePointer(value string) (Pointer, error) {
	if len(value) != pointerHeaderSize+len(store.Owner{}) || value[0] != formatVersion {
		return Pointer{}, store.ErrDamaged
	}

	return Pointer{
		Owner:   store.Owner([]byte(value[pointerHeaderSize:])),
		Pending: value[1] == pointerPending,
	}, nil
}
