package change

import "github.com/sessiongate/sessiongate/store"

// Stored is what [CheckValue] needs to know about one of a holder's values.
type Stored struct {
	Name     string
	Size     int // the length of the value's data
	Revision uint64
}

// CheckValue returns nil if the write c may be made to a holder that has the values in held.
// Otherwise it returns [store.ErrConflict] or [store.ErrTooLarge].
func CheckValue(c store.ValueChange, held []Stored) error {
	// Find the current revision, and add up what the holder would have after the write.
	var revision uint64
	names := 1
	size := len(c.Data)
	for _, value := range held {
		if value.Name == c.Name {
			revision = value.Revision
			continue
		}
		names++
		size += value.Size
	}

	if c.IfUnchanged && revision != c.Revision {
		return store.ErrConflict
	}

	// The limits never prevent a deletion.
	exceedsLimit := names > store.MaxValueNames || size > store.MaxValueBytes
	if c.Data != nil && exceedsLimit {
		return store.ErrTooLarge
	}
	return nil
}
