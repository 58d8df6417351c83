package store

import (
	"fmt"
	"strconv"
)

// An AAL is an authenticator assurance level, which says how strongly a user has authenticated.
// Levels can be compared with < and >. As text, they are written "aal0" to "aal3".
type AAL int

// These are the assurance levels, from the lowest to the highest.
const (
	AAL0 AAL = iota // not authenticated, or not stated
	AAL1            // one factor
	AAL2            // two factors
	AAL3            // two factors, one of them a hardware key
)

// String returns the level's name, such as "aal2".
func (a AAL) String() string {
	return "aal" + strconv.Itoa(int(a))
}

// MarshalText returns the level's name, or an error if there is no such level.
func (a AAL) MarshalText() ([]byte, error) {
	if a < AAL0 || a > AAL3 {
		return nil, fmt.Errorf("assurance level %d is not between aal0 and aal3", int(a))
	}
	return []byte(a.String()), nil
}

// UnmarshalText sets the level from its name. It accepts only "aal0", "aal1", "aal2" and "aal3".
func (a *AAL) UnmarshalText(text []byte) error {
	for level := AAL0; level <= AAL3; level++ {
		if string(text) == level.String() {
			*a = level
			return nil
		}
	}
	return fmt.Errorf("assurance level %.16q is not one of aal0, aal1, aal2, aal3", text)
}
