package login

import (
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/unicode/norm"

	"github.com/sessiongate/sessiongate/middleware/login/internal/guesses"
)

// isInvisible reports whether c is a space, or a character that takes no room. Copying a text from a
// page or a message often brings such characters along.
func isInvisible(c rune) bool {
	const brailleBlank = '\u2800'

	return c == brailleBlank || unicode.In(c,
		unicode.White_Space, unicode.Cf, unicode.Other_Default_Ignorable_Code_Point, unicode.Variation_Selector)
}

// tidyIdentifier removes invisible characters from both ends of an identifier. It keeps those inside,
// because some scripts need them to spell a name.
func tidyIdentifier(identifier string) string {
	identifier = strings.TrimLeftFunc(identifier, isInvisible)
	trimmed := strings.TrimRightFunc(identifier, isInvisible)

	// A variation selector is part of the emoji or the ideograph before it.
	last, _ := utf8.DecodeLastRuneInString(trimmed)
	next, size := utf8.DecodeRuneInString(identifier[len(trimmed):])
	if last >= utf8.RuneSelf && unicode.Is(unicode.Variation_Selector, next) {
		return identifier[:len(trimmed)+size]
	}
	return trimmed
}

// tidyCode removes the invisible characters and the hyphens with which codes are often printed. It
// also turns the digits of any script, and the full-width letters of East Asian keyboards, into ASCII.
func tidyCode(code string) string {
	return strings.Map(func(c rune) rune {
		switch {
		case isInvisible(c) || unicode.Is(unicode.Dash, c):
			return -1
		case unicode.IsDigit(c):
			return guesses.ASCIIDigit(c)
		}
		return c
	}, norm.NFKC.String(code))
}
