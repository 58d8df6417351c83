package forwardauth

import (
	"encoding/hex"
	"errors"
	"slices"
	"strings"
)

// A pathVariant is a request's path as some upstream may understand it.
//
// Its escapes are decoded, except for the four on whose meaning servers disagree. Those are kept
// in lower case: %2f (slash), %5c (backslash), %3b (semicolon) and %25 (percent sign).
type pathVariant string

// ambiguousBytes are the bytes whose escapes a pathVariant keeps.
const ambiguousBytes = `/\;%`

// pathVariants returns every way in which an upstream might understand a path. The first variant
// is the one that an http.ServeMux would serve. It fails if the path is malformed, or as soon as
// the variants exceed a limit.
func pathVariants(rawPath string) (variantSet, error) {
	path, err := decodePath(rawPath)
	if err != nil {
		return variantSet{}, err
	}

	applicable := normalizations
	if isPlainPath(path) {
		applicable = plainNormalizations
	}

	variants := variantSet{list: make([]pathVariant, 0, 2)}
	if err := variants.add(pathVariant(path)); err != nil {
		return variantSet{}, err
	}

	// An upstream may apply or skip each normalization. So each one is applied to all the
	// variants that were found before it, and those variants are kept as well.
	for _, normalize := range applicable {
		for _, variant := range variants.list {
			next := pathVariant(normalize(string(variant)))
			if err := variants.add(next); err != nil {
				return variantSet{}, err
			}
		}
	}

	// The first variant's refusal and headers take precedence, so move the mux's own to the front.
	list := variants.list
	i := slices.Index(list, pathVariant(mergeSlashes(path)))
	list[0], list[i] = list[i], list[0]
	return variants, nil
}

// decodePath converts a path as it was sent into the form of a pathVariant.
func decodePath(path string) (string, error) {
	out := make([]byte, 0, len(path))
	for path != "" {
		c := path[0]

		// Some servers drop these bytes, and others end the path at them.
		if c <= ' ' || c == '#' || c == 0x7f {
			return "", errors.New("the path has a space, a control character or a # that is not escaped")
		}

		if c != '%' {
			out = append(out, c)
			path = path[1:]
			continue
		}

		decoded, ok := decodeEscape(path)
		if !ok || decoded == 0 {
			return "", errors.New("the path has a broken escape, or %00")
		}
		path = path[escapeLength:]

		if strings.IndexByte(ambiguousBytes, decoded) >= 0 {
			out = append(out, '%')
			out = hex.AppendEncode(out, []byte{decoded})
		} else {
			out = append(out, decoded)
		}
	}
	return string(out), nil
}

const escapeLength = len("%00")

// decodeEscape decodes the percent escape at the start of s, and reports whether there is one.
func decodeEscape(s string) (byte, bool) {
	if len(s) < escapeLength || s[0] != '%' {
		return 0, false
	}

	var decoded [1]byte
	_, err := hex.Decode(decoded[:], []byte(s[1:escapeLength]))
	return decoded[0], err == nil
}
