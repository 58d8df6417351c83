package guesses

import (
	"strings"
	"unicode"
)

// A Subject is a secret that is being guessed.
type Subject struct {
	// counted names the secret in the store. All spellings of an identifier share one count.
	counted string

	// exact names the secret in a known browser's cookie. It tells more spellings apart than counted
	// does, so that signing in to an account with a similar name earns nothing.
	exact string

	limits []limit
}

// Password returns the subject for the password of whoever has this identifier.
func Password(identifier string) Subject {
	return Subject{
		counted: "password " + FoldIdentifier(identifier),
		exact:   "password " + strings.ToLower(identifier),
		limits:  passwordLimits,
	}
}

// Codes returns the subject for an identity's second-factor codes, of all kinds together.
func Codes(identityID string) Subject {
	return Subject{
		counted: "code " + identityID,
		exact:   "code " + identityID,
		limits:  codeLimits,
	}
}

// FoldIdentifier returns the same text for spellings that a database may take for the same name. It
// ignores letter case, full-width forms, combining accents, and characters that do not show.
func FoldIdentifier(identifier string) string {
	folded := strings.Map(foldRune, identifier)
	folded = strings.ReplaceAll(folded, "ß", "ss")
	return strings.TrimSpace(folded)
}

// foldRune returns -1 for a character that is to be dropped.
func foldRune(c rune) rune {
	isInvisible := unicode.In(c, unicode.Cf, unicode.Variation_Selector)
	isCombiningAccent := c >= '\u0300' && c <= '\u036f'
	if isInvisible || isCombiningAccent {
		return -1
	}

	// The full-width forms stand in the same order as their ASCII counterparts.
	if c >= '！' && c <= '～' {
		c = c - '！' + '!'
	}

	// Going through upper case first also joins letters that have two lower-case forms, such as σ and ς.
	return unicode.ToLower(unicode.ToUpper(c))
}
