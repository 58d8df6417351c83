package forwardauth

import (
	"encoding/hex"
	"errors"
	"net/url"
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
// is the one that an http.ServeMux would serve. There is at most one variant for each subset of
// the normalizations, however long the path is.
func pathVariants(rawPath string) ([]pathVariant, error) {
	path, err := decodePath(rawPath)
	if err != nil {
		return nil, err
	}

	applicable := normalizations
	if isPlainPath(path) {
		applicable = plainNormalizations
	}

	// An upstream may apply or skip each normalization. So each one is applied to all the
	// variants that were found before it, and those variants are kept as well.
	variants := make([]pathVariant, 0, 2)
	variants = append(variants, pathVariant(path))
	for _, normalize := range applicable {
		for _, variant := range variants {
			next := pathVariant(normalize(string(variant)))
			if next != variant && !slices.Contains(variants, next) {
				variants = append(variants, next)
			}
		}
	}

	// The first variant's refusal and headers take precedence, so move the mux's own to the front.
	i := slices.Index(variants, pathVariant(mergeSlashes(path)))
	variants[0], variants[i] = variants[i], variants[0]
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

// emptySegment is put between two slashes of a variant, because a mux would otherwise merge them.
// No request can contain it, so it matches a pattern's wildcards but none of its literal segments.
const emptySegment = "\x00"

// setPath sets the path of u so that a mux splits it into exactly the segments of v.
func (v pathVariant) setPath(u *url.URL) {
	// Matches cannot overlap, so a run of three slashes or more needs a second round.
	path := string(v)
	for strings.Contains(path, "//") {
		path = strings.ReplaceAll(path, "//", "/"+emptySegment+"/")
	}

	u.Path, _ = url.PathUnescape(path) // A variant has only well-formed escapes.
	u.RawPath = ""

	// Only RawPath can tell the mux that an escaped slash does not separate segments.
	if strings.Contains(path, "%2f") {
		unescaped := url.URL{Path: path}
		u.RawPath = undoDoubleEscapes.Replace(unescaped.EscapedPath())
	}
}

// undoDoubleEscapes restores the escapes that a variant keeps, after the whole variant has been
// escaped once more.
var undoDoubleEscapes = strings.NewReplacer(
	"%252f", "%2F",
	"%255c", "%5C",
	"%253b", "%3B",
	"%2525", "%25",
)
