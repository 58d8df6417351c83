package forwardauth

import (
	"slices"
	"strings"
	"unicode"
	"unicode/utf8"
)

// A normalization is one way in which servers rewrite a path before they route it. Its argument
// and its result have the form of a pathVariant.
type normalization func(path string) string

// normalizations are in the order in which an upstream would apply them. An upstream may apply any
// subset. Some are listed twice, because servers apply them either before or after decoding.
var normalizations = []normalization{
	// These happen while the URL is parsed.
	replaceWithSlash(`\`),
	dropAuthority,
	dropParameters,

	// These happen when the path is decoded, or afterwards.
	replaceWithSlash("%2f"),
	replaceWithSlash("%5c"),
	replaceWithSlash(`\`),
	dropParameters,
	dropEscapedParameters,
	cutAtSemicolon,
	mergeSlashes,
	foldCase,
	dropTrailingSlash,
}

// plainNormalizations are the only normalizations that can change a plain path.
var plainNormalizations = []normalization{foldCase, dropTrailingSlash}

// isPlainPath reports whether path has no backslash, escape, semicolon or double slash. Most
// paths are plain.
func isPlainPath(path string) bool {
	return !strings.ContainsAny(path, `\%;`) && !strings.Contains(path, "//")
}

// replaceWithSlash returns the normalization of a server that takes separator for a slash.
func replaceWithSlash(separator string) normalization {
	return func(path string) string {
		return strings.ReplaceAll(path, separator, "/")
	}
}

// dropAuthority turns "//a/b" into "/b". A parser of relative URLs takes the "a" for a host.
func dropAuthority(path string) string {
	if !strings.HasPrefix(path, "//") {
		return path
	}

	_, rest, _ := strings.Cut(strings.TrimLeft(path, "/"), "/")
	return "/" + rest
}

// dropParameters turns "/a;x/b;y" into "/a/b".
func dropParameters(path string) string {
	if !strings.Contains(path, ";") {
		return path
	}

	var out strings.Builder
	out.Grow(len(path))
	for segment := range strings.SplitSeq(path[1:], "/") {
		name, _, _ := strings.Cut(segment, ";")
		out.WriteByte('/')
		out.WriteString(name)
	}
	return out.String()
}

// dropEscapedParameters is like dropParameters, but an escaped semicolon counts too.
func dropEscapedParameters(path string) string {
	return dropParameters(strings.ReplaceAll(path, "%3b", ";"))
}

// cutAtSemicolon turns "/a;x/b" into "/a", as if the query began at the semicolon.
func cutAtSemicolon(path string) string {
	before, _, _ := strings.Cut(path, ";")
	return before
}

// mergeSlashes turns "/a//b" into "/a/b".
func mergeSlashes(path string) string {
	if !strings.Contains(path, "//") {
		return path
	}

	bothSlashes := func(a, b byte) bool { return a == '/' && b == '/' }
	return string(slices.CompactFunc([]byte(path), bothSlashes))
}

// foldCase converts path to lower case. It also converts letters such as ſ (long s) to ASCII,
// because a server that compares paths in upper case takes them for ASCII letters.
func foldCase(path string) string {
	return strings.Map(func(c rune) rune {
		if upper := unicode.ToUpper(c); upper < utf8.RuneSelf {
			c = upper
		}
		return unicode.ToLower(c)
	}, path)
}

// dropTrailingSlash turns "/a/" into "/a".
func dropTrailingSlash(path string) string {
	if path == "/" {
		return path
	}
	return strings.TrimSuffix(path, "/")
}
