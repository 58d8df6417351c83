package returnurl

import (
	"errors"
	"net/url"
	"slices"
	"strings"
)

// allowedSite is one of Config.AllowedReturnURLs.
type allowedSite struct {
	location      // less the wildcard's label
	wildcard bool // any one label comes before the host
}

func parseAllowed(raw string) (allowedSite, error) {
	scheme, rest, _ := strings.Cut(raw, "://")
	rest, wildcard := strings.CutPrefix(rest, "*.")
	loc, err := parseSetting(scheme + "://" + rest)
	if err != nil || !wildcard {
		return allowedSite{location: loc}, err
	}
	if u, err := url.Parse(loc.origin); err != nil || !isOneOwners(u.Hostname()) {
		return allowedSite{}, errors.New("may have a wildcard only before a domain of your own, as in https://*.example.org")
	}
	return allowedSite{loc, true}, nil
}

// Only the Public Suffix List knows every domain under which strangers can get a name. These
// are the ones that people are likely to write.
var (
	countryCategories = strings.Fields("ac co com edu firm gen go gob gouv gov gr gv id in ind info biz ltd me mil ne net nom or org plc sch web")
	sharedHosts       = strings.Fields(`amazonaws.com s3.amazonaws.com appspot.com azurewebsites.net blogspot.com cloudfront.net duckdns.org
		firebaseapp.com fly.dev github.io gitlab.io herokuapp.com netlify.app ngrok.io ngrok.app ngrok-free.app onrender.com pages.dev run.app
		vercel.app web.app workers.dev`)
)

// isOneOwners reports whether the hosts below a domain can be taken to have one owner.
func isOneOwners(domain string) bool {
	labels := strings.Split(domain, ".")
	top := labels[len(labels)-1]
	switch {
	case len(labels) < 2 || slices.ContainsFunc(labels, func(label string) bool { return !isLabel(label) }) || top[0] <= '9':
		return false
	case len(labels) == 2 && len(top) == 2 && slices.Contains(countryCategories, labels[0]):
		return false
	}
	return !slices.Contains(sharedHosts, domain)
}

func isLabel(text string) bool {
	return text != "" && strings.Trim(text, "abcdefghijklmnopqrstuvwxyz0123456789-_") == ""
}

func (a allowedSite) covers(loc location) bool {
	if a.wildcard {
		scheme, host, _ := strings.Cut(loc.origin, "://")
		label, domain, _ := strings.Cut(host, ".")
		if loc.origin = scheme + "://" + domain; !isLabel(label) {
			return false
		}
	}
	return loc.origin == a.origin && (loc.path == a.path || strings.HasPrefix(loc.path, a.path+"/"))
}
