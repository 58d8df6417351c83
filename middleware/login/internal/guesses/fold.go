package guesses

import (
	"regexp"
	"strings"
	"unicode"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// FoldIdentifier returns the same text for all the spellings that a database may take for one name.
// It ignores letter case, accents, compatibility forms such as full-width letters and ligatures, and
// characters that do not show. Two names that it takes for one only share a count.
func FoldIdentifier(identifier string) string {
	// Decomposing can produce capitals, and case folding can produce characters that decompose.
	folded := norm.NFKD.String(identifier)
	folded = marks.ReplaceAllString(folded, "")
	folded = norm.NFKD.String(cases.Fold().String(folded))

	folded = strings.Map(foldRune, folded)
	folded = plainLetters.Replace(folded)
	return strings.TrimSpace(folded)
}

// marks matches accents and other marks. One that stands by itself decomposes into a space and a mark.
var marks = regexp.MustCompile(` ?\pM+`)

// plainLetters replaces the letters that collations equate with plain ones, although Unicode does not
// decompose them.
var plainLetters = strings.NewReplacer(
	"ø", "o", "ł", "l", "đ", "d", "ð", "d", "ħ", "h", "ŧ", "t", "ı", "i", "æ", "ae", "œ", "oe",
)

// foldRune returns -1 for a character that is to be dropped.
func foldRune(c rune) rune {
	switch {
	case unicode.In(c, unicode.M, unicode.Cf, unicode.Other_Default_Ignorable_Code_Point):
		return -1

	// Collations also ignore many modifier letters, such as the Arabic tatweel, and a few symbols and
	// signs. Any one of those could be added to a name again and again.
	case c >= utf8.RuneSelf && unicode.In(c, unicode.Lm, unicode.S, unicode.P):
		return -1

	// Unicode counts these three signs as letters, but collations ignore them.
	case c == '\u1cf2' || c == '\u1cf3' || c == '\ufe73':
		return -1

	// Katakana stand in the same order as hiragana.
	case c >= 'ァ' && c <= 'ヶ':
		return c - 'ァ' + 'ぁ'

	case unicode.IsDigit(c):
		return ASCIIDigit(c)
	}

	// Case folding leaves a few letters, those of Cherokee, in upper case.
	return unicode.ToLower(c)
}

// ASCIIDigit returns the ASCII digit with the same value as a decimal digit of any script.
func ASCIIDigit(digit rune) rune {
	// Unicode keeps each script's digits together and in order, beginning with zero.
	first := digit
	for unicode.IsDigit(first - 1) {
		first--
	}
	return '0' + (digit-first)%10
}
