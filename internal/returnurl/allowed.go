package returnurl

import (
	"errors"
	"net/url"
	"slices"
	"strings"
)

// An allowedSite is one entry of Config.AllowedReturnURLs.
type allowedSite struct {
	location

	// wildcard is true if the entry's host began with "*.", which location leaves out. The
	// wildcard stands for exactly one label.
	wildcard bool
}

// parseAllowed parses one entry of Config.AllowedReturnURLs. Its error is worded to follow the
// name of the setting.
func parseAllowed(raw string) (allowedSite, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	rest, wildcard := strings.CutPrefix(rest, "*.")

	loc, err := parseSetting(scheme + "://" + rest)
	if err != nil {
		return allowedSite{}, err
	}
	if !wildcard {
		return allowedSite{location: loc}, nil
	}

	u, err := url.Parse(loc.origin)
	if err != nil || !hasSingleOwner(u.Hostname()) {
		return allowedSite{}, errors.New(
			"may have a wildcard only before a domain of your own, as in https://*.example.org")
	}
	return allowedSite{location: loc, wildcard: true}, nil
}

// covers reports whether loc has an allowed origin, and is at or below the allowed path.
func (a allowedSite) covers(loc location) bool {
	if !a.coversOrigin(loc.origin) {
		return false
	}
	return loc.path == a.path || strings.HasPrefix(loc.path, a.path+"/")
}

func (a allowedSite) coversOrigin(origin string) bool {
	if !a.wildcard {
		return origin == a.origin
	}

	scheme, host, _ := strings.Cut(origin, "://")
	label, domain, _ := strings.Cut(host, ".")
	return isLabel(label) && scheme+"://"+domain == a.origin
}

// A wildcard must not stand before a domain under which strangers can get a name. Only the
// Public Suffix List knows every such domain. These lists catch the likely mistakes.
var (
	// countryCategories are public when a country code follows them, as in co.uk.
	countryCategories = []string{
		"ac", "biz", "co", "com", "edu", "firm", "gen", "go", "gob", "gouv", "gov", "gr", "gv", "id",
		"in", "ind", "info", "ltd", "me", "mil", "ne", "net", "nom", "or", "org", "plc", "sch", "web",
	}

	// hostingDomains give a subdomain to each of their customers.
	hostingDomains = []string{
		"amazonaws.com", "s3.amazonaws.com", "appspot.com", "azurewebsites.net", "blogspot.com",
		"cloudfront.net", "duckdns.org", "firebaseapp.com", "fly.dev", "github.io", "gitlab.io",
		"herokuapp.com", "netlify.app", "ngrok.io", "ngrok.app", "ngrok-free.app", "onrender.com",
		"pages.dev", "run.app", "vercel.app", "web.app", "workers.dev",
	}
)

// hasSingleOwner reports whether all the hosts below domain can be assumed to have one owner.
func hasSingleOwner(domain string) bool {
	labels := strings.Split(domain, ".")
	if len(labels) < 2 {
		return false
	}
	for _, label := range labels {
		if !isLabel(label) {
			return false
		}
	}

	// A last label that begins with a digit or a hyphen is no top-level domain. This rules
	// out IP addresses.
	topLevel := labels[len(labels)-1]
	if topLevel[0] <= '9' {
		return false
	}

	isUnderCountryCode := len(labels) == 2 && len(topLevel) == 2
	if isUnderCountryCode && slices.Contains(countryCategories, labels[0]) {
		return false
	}
	return !slices.Contains(hostingDomains, domain)
}

// isLabel reports whether text is one label of a host name, in lower case.
func isLabel(text string) bool {
	const labelBytes = "abcdefghijklmnopqrstuvwxyz0123456789-_"
	return text != "" && strings.Trim(text, labelBytes) == ""
}
