package login

import (
	"crypto/sha256"
	"encoding/base64"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strings"
)

var (
	// originPattern matches an origin that means the same to a browser inside a policy as outside it.
	originPattern = regexp.MustCompile(`^(?i:https?)://[A-Za-z0-9-]+(\.[A-Za-z0-9-]+)*(:[0-9]{1,5})?`)

	// assetPathPattern matches a path and query without any character that is special in a policy or
	// that browsers rewrite. A query may have commas and semicolons, as the URLs of web fonts do.
	assetPathPattern = regexp.MustCompile(`^/[^\pC\pZ\\'"<>*,;?]*(\?[^\pC\pZ\\'"<>*]*)?$`)
)

// policyFor returns the built-in page's Content-Security-Policy, without frame-ancestors. Its error
// names the option that could have changed the policy's meaning.
//
// The policy has no form-action, because browsers also apply that to the redirect after the POST, which
// may lead to another allowed site.
func policyFor(opts *Options, script string) (string, error) {
	logo, err := assetSources("LogoURL", opts.LogoURL)
	if err != nil {
		return "", err
	}
	stylesheet, err := assetSources("StylesheetURL", opts.StylesheetURL)
	if err != nil {
		return "", err
	}

	var origins []string
	for i, raw := range opts.Origins {
		origin := originPattern.FindString(raw)
		if origin == "" || origin != strings.TrimSuffix(raw, "/") {
			return "", fmt.Errorf("Options.Origins[%d] is %q, which is not like https://example.org, without a path or a wildcard", i, raw)
		}
		origins = append(origins, origin)
	}

	directives := []string{"default-src 'none'"}
	allow := func(directive string, sources ...[]string) {
		if all := slices.Concat(sources...); len(all) > 0 {
			directives = append(directives, directive+" "+strings.Join(all, " "))
		}
	}

	// A stylesheet may use the fonts and images of its own site.
	allow("style-src", []string{hashSource(pageCSS)}, stylesheet, origins)
	allow("script-src", []string{hashSource(script)}, origins)
	allow("img-src", []string{"data:"}, logo, stylesheet, origins)
	allow("font-src", stylesheet, origins)
	allow("frame-src", origins)
	allow("connect-src", []string{"'self'"}, origins)
	allow("base-uri", []string{"'none'"})
	return strings.Join(directives, "; "), nil
}

// assetSources returns the source expressions that allow the URL in the named option, if it is set.
func assetSources(option, raw string) ([]string, error) {
	if raw == "" {
		return nil, nil
	}

	origin := originPattern.FindString(raw)
	path := raw[len(origin):]
	if !assetPathPattern.MatchString(path) || strings.HasPrefix(path, "//") {
		return nil, fmt.Errorf("Options.%s is %q, which is not a plain URL like /a/b or https://example.org/a/b", option, raw)
	}

	if origin == "" {
		return []string{"'self'"}, nil
	}
	return []string{origin}, nil
}

// hashSource returns the source expression that allows one inline style or script.
func hashSource(text string) string {
	sum := sha256.Sum256([]byte(text))
	return "'sha256-" + base64.StdEncoding.EncodeToString(sum[:]) + "'"
}

// setPageHeaders sets the headers that protect the page. The application may have set some of them for
// its whole site, and its choice of who may frame the page is kept.
func (f *Flow) setPageHeaders(h http.Header) {
	h.Set("Content-Type", "text/html; charset=utf-8")
	h.Set("X-Content-Type-Options", "nosniff")

	ancestors := frameAncestorsIn(h)
	if len(ancestors) == 0 && h.Get("X-Frame-Options") == "" {
		h.Set("X-Frame-Options", "DENY")
	}

	// With "no-referrer", the form would be sent with an Origin of null. Over plain HTTP, where browsers
	// send no Sec-Fetch-Site, it would then fail the origin check.
	isBuiltIn := f.opts.Render == nil
	if isBuiltIn || forbidsReferrer(h) {
		h.Set("Referrer-Policy", "same-origin")
	}
	if !isBuiltIn {
		return
	}

	// A frame-ancestors directive overrules X-Frame-Options, so it must say the same.
	if len(ancestors) == 0 && strings.EqualFold(h.Get("X-Frame-Options"), "SAMEORIGIN") {
		ancestors = []string{"frame-ancestors 'self'"}
	}
	if len(ancestors) == 0 {
		ancestors = []string{"frame-ancestors 'none'"}
	}

	// A browser enforces each of several policies, so any further directives stay policies of their own.
	ancestors[0] = f.policy + "; " + ancestors[0]
	h["Content-Security-Policy"] = ancestors
}

// frameAncestorsIn returns the frame-ancestors directive of each policy in h that has one.
func frameAncestorsIn(h http.Header) []string {
	var found []string

	policies := strings.Join(h["Content-Security-Policy"], ",")
	for policy := range strings.SplitSeq(policies, ",") {
		for directive := range strings.SplitSeq(policy, ";") {
			words := strings.Fields(directive)
			if len(words) > 0 && strings.EqualFold(words[0], "frame-ancestors") {
				// Browsers ignore a directive that a policy repeats.
				found = append(found, strings.Join(words, " "))
				break
			}
		}
	}
	return found
}

// forbidsReferrer reports whether the Referrer-Policy in h lists "no-referrer".
func forbidsReferrer(h http.Header) bool {
	policies := strings.Join(h["Referrer-Policy"], ",")
	for policy := range strings.SplitSeq(policies, ",") {
		if strings.EqualFold(strings.TrimSpace(policy), "no-referrer") {
			return true
		}
	}
	return false
}
