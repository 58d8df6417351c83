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
//
// Until a write returns, one cache may know of it and another not yet. So a successful load may be
// staleFor older than another call's answer. It must still follow every announced write that returned
// before it began, which is the promise. Porcupine cannot express that.
func isLinearizable(t *testing.T, history []porcupine.Operation, staleFor time.Duration) bool {
	pending := make([]int, len(history))
	for i := range pending {
		pending[i] = i
	}
	found := (&search{history, int64(staleFor), map[string]bool{}}).completes(pending, []modelSession{})
	if staleFor > 0 {
		return found
	}
	result := porcupine.CheckOperationsTimeout(sessionModel, history, 5*time.Second)
	if result != porcupine.Unknown && found != (result == porcupine.Ok) {
		t.Errorf("porcupine says %s, and the search %t", result, found)
	}
	return found
}

func (s step) isRead() bool { return s.name == "load" || strings.HasSuffix(s.name, " refused") }

// isAnnounced leaves out a login, which changes no cached session and so waits for no cache.
func (s step) isAnnounced() bool { return !s.isRead() && s.name != "login" }

// search looks for an order of a history's operations that the model accepts.
type search struct {
	history  []porcupine.Operation
	staleFor int64
	tried    map[string]bool
}

func (s *search) completes(pending []int, state []modelSession) bool {
	if len(pending) == 0 {
		return true
	}
	firstReturn, firstWriteReturn := int64(math.MaxInt64), int64(math.MaxInt64)
	for _, i := range pending {
		firstReturn = min(firstReturn, s.history[i].Return)
		if s.history[i].Input.(step).isAnnounced() {
			firstWriteReturn = min(firstWriteReturn, s.history[i].Return)
		}
	}
	without := func(at int) []int { return slices.Concat(pending[:at], pending[at+1:]) }
	var writes []func() bool
	for at, i := range pending {
		next, latestCall := s.history[i].Input.(step), firstReturn
		if next.name == "load" {
			latestCall = min(firstReturn+s.staleFor, firstWriteReturn)
		}
		if s.history[i].Call > latestCall {
			continue
		}
		switch fits, after := next.apply(slices.Clone(state)); {
		case !fits:
		// A read that fits now loses nothing by going first, so there is no choice to try.
		case next.isRead():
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
