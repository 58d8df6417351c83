package e2e

import (
	"fmt"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"
)

// isLinearizable decides every history. Porcupine tries each subset of the reads that overlap,
// and on a busy machine may never finish, so it only confirms the search where it can.
func isLinearizable(t *testing.T, history []porcupine.Operation) bool {
	pending := make([]int, len(history))
	for i := range pending {
		pending[i] = i
	}
	found := (&search{history, map[string]bool{}}).completes(pending, []modelSession{})
	result := porcupine.CheckOperationsTimeout(sessionModel, history, 5*time.Second)
	if result != porcupine.Unknown && found != (result == porcupine.Ok) {
		t.Errorf("porcupine says %s, and the search %t", result, found)
	}
	return found
}

// search looks for an order of a history's operations that the model accepts.
type search struct {
	history []porcupine.Operation
	tried   map[string]bool
}

func (s *search) completes(pending []int, state []modelSession) bool {
	if len(pending) == 0 {
		return true
	}
	firstReturn := int64(math.MaxInt64)
	for _, i := range pending {
		firstReturn = min(firstReturn, s.history[i].Return)
	}
	without := func(at int) []int { return slices.Concat(pending[:at], pending[at+1:]) }
	var writes []func() bool
	for at, i := range pending {
		if s.history[i].Call > firstReturn {
			continue
		}
		next := s.history[i].Input.(step)
		switch fits, after := next.apply(slices.Clone(state)); {
		case !fits:
		// A read that fits now loses nothing by going first, so there is no choice to try.
		case next.name == "load" || strings.HasSuffix(next.name, " refused"):
			return s.completes(without(at), state)
		default:
			writes = append(writes, func() bool { return s.completes(without(at), after) })
		}
	}
	place := fmt.Sprint(pending, state)
	if s.tried[place] {
		return false
	}
	s.tried[place] = true
	return slices.ContainsFunc(writes, func(completes func() bool) bool { return completes() })
}
