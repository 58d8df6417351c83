package sqlstore

import (
	"context"
	"fmt"
	"strings"
)

// A serverProfile adapts a dialect to what one server turns out to have.
type serverProfile struct {
	// rewrite gives a statement its final form. It may be nil.
	rewrite func(statement string) string

	// unsafeSettings are the settings that {state} looks for.
	unsafeSettings []unsafeSetting
}

// An unsafeSetting is a setting with which the store refuses to work.
type unsafeSetting struct {
	// variable must exist on the server for the condition to be checked.
	variable string

	// condition is true in SQL if the connection has the setting.
	condition string

	// advice names the setting, and says what to do.
	advice string
}

// loadProfile sets s.profile, unless it is already set. It must succeed before [Store.expand] is called.
func (s *Store) loadProfile(ctx context.Context) error {
	if s.profile.Load() != nil {
		return nil
	}

	if s.dialect.inspect == nil {
		s.profile.CompareAndSwap(nil, &serverProfile{})
		return nil
	}

	return s.withConn(ctx, func(conn connection) error {
		profile, err := s.dialect.inspect(ctx, conn)
		if err != nil {
			return err
		}

		s.profile.CompareAndSwap(nil, profile)
		return nil
	})
}

// stateExpression extends a dialect's expression for {state}, so that it also reports unsafe settings.
func (p *serverProfile) stateExpression(connState string) string {
	if len(p.unsafeSettings) == 0 {
		return connState
	}

	var cases strings.Builder
	for i, setting := range p.unsafeSettings {
		fmt.Fprintf(&cases, "WHEN %s THEN %d ", setting.condition, int(firstUnsafeSetting)+i)
	}
	return "CASE " + cases.String() + "ELSE " + connState + " END"
}

// errorFor returns the error for a state that reports an unsafe setting.
func (p *serverProfile) errorFor(state connState) error {
	i := int(state - firstUnsafeSetting)
	if i < 0 || i >= len(p.unsafeSettings) {
		// No expression yields such a number, and an unknown state must not be trusted.
		return errStandby
	}
	return fmt.Errorf("%w: %s", errSetUp, p.unsafeSettings[i].advice)
}
