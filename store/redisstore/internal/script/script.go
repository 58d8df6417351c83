// Package script holds the Lua scripts that run in Redis, builds their arguments, and reads their
// replies. It does not run them itself.
//
// Redis knows a script by the hash of its source, so each release runs its own scripts. But
// instances of different releases share the data, which package format describes.
//
// The package may import go-redis, store, record and format.
package script

import (
	"embed"
	"errors"

	"github.com/redis/go-redis/v9"
)

//go:embed lua
var sources embed.FS

// These are the scripts. Each takes one key, which is the hash of an identity or of a visitor.
var (
	// Apply makes a [store.Change]. It takes [ApplyArgs] and a [Window], and [ParseOutcome] reads
	// its reply.
	Apply = join("common", "clock", "record", "index", "prune", "open", "enlist", "reach", "operations", "apply")

	// Values writes a value or claims a visitor. It takes [WriteValueArgs] or [ClaimArgs] and a
	// [Window], and [ParseValues] reads its reply.
	Values = join("common", "clock", "record", "index", "prune", "values")

	// ReadValues reads values. It takes [ReadValuesArgs], and [ParseValues] reads its reply.
	ReadValues = join("read_values")

	// Read reads records. A [Selection] gives its arguments, and [ParseFound] reads its reply.
	Read = join("common", "clock", "open", "read")

	// Survey takes one step of a survey. Its arguments come from [SurveySteps].
	Survey = join("common", "clock", "index", "prune", "open", "survey")
)

// These are the statuses with which the replies of all scripts but Survey begin.
const (
	statusDone      = "done"
	statusPublished = "published" // done, and announced to the caches
	statusUntimely  = "untimely"  // not done, because the script ran outside its Window
	statusConflict  = "conflict"
	statusCrowded   = "crowded"
	statusDamaged   = "damaged"
	statusEnded     = "ended" // the holder of the values does not exist or has ended
	statusTooLarge  = "too large"
)

// ErrCrowded means that a script has done nothing, because the hash has too many fields to go through at
// once. The caller must find the ids of the sessions itself, and pass them in batches.
var ErrCrowded = errors.New("the identity has too many sessions for one script")

var errBadReply = errors.New("a script's reply has an unexpected shape")

// join makes one script from the named files of the directory lua. A script in Redis cannot import
// another, so a file instead uses the local names that the files before it have declared.
func join(names ...string) *redis.Script {
	var text []byte
	for _, name := range names {
		source, err := sources.ReadFile("lua/" + name + ".lua")
		if err != nil {
			panic(err)
		}
		text = append(text, source...)
	}
	return redis.NewScript(string(text))
}

// A private argument is sent to Redis as it is, but is hidden from traces and logs.
type private []byte

// MarshalBinary returns what go-redis sends.
func (p private) MarshalBinary() ([]byte, error) {
	return p, nil
}

// String returns what a trace or a log shows.
func (private) String() string {
	return "<private>"
}
