package login

import (
	"sync"
	"time"
)

const (
	// maxMissesPerForm is how often in a minute one form may look for a saved result in vain, with a
	// guess that was not counted. A real duplicate finds the result at its first look.
	maxMissesPerForm = 2

	// maxFormsWithMisses bounds the memory of a missCounter. Other forms may not look until it is reset.
	maxFormsWithMisses = 10_000
)

// A missCounter keeps saved results from being found by guessing.
//
// A saved result is found by the secret in its form, so looking for one tests that secret. Most looks
// belong to a try that the limits have counted. But a duplicate may be refused before it is counted,
// for example because the first request has replaced its token. A form is allowed only a few such
// looks. They are counted in memory, so that a refused guess still writes nothing to the store.
type missCounter struct {
	mu      sync.Mutex
	byForm  map[string]int
	resetAt time.Time
}

// take counts a look as a miss in advance. It reports false if the form may not look.
func (c *missCounter) take(formID string) bool {
	c.mu.Lock()
	defer c.mu.Unlock()

	if now := time.Now(); !now.Before(c.resetAt) {
		c.byForm = map[string]int{}
		c.resetAt = now.Add(savedResultLifetime)
	}

	misses, isListed := c.byForm[formID]
	if misses >= maxMissesPerForm || (!isListed && len(c.byForm) >= maxFormsWithMisses) {
		return false
	}

	c.byForm[formID] = misses + 1
	return true
}

// giveBack undoes take for a look that has found its result.
func (c *missCounter) giveBack(formID string) {
	c.mu.Lock()
	defer c.mu.Unlock()

	if c.byForm[formID] > 0 {
		c.byForm[formID]--
	}
}
