package login

import (
	"crypto/rand"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"
)

// foldIdentifier gives one text for spellings that a database may take for the same: any
// letter case, full-width letters, combining accents, and characters that do not show.
func foldIdentifier(identifier string) string {
	return strings.TrimSpace(strings.ReplaceAll(strings.Map(func(c rune) rune {
		switch {
		case unicode.In(c, unicode.Cf, unicode.Variation_Selector) || (c >= '\u0300' && c <= '\u036f'):
			return -1
		case c >= '！' && c <= '～':
			c -= '！' - '!'
		}
		return unicode.ToLower(unicode.ToUpper(c))
	}, identifier), "ß", "ss"))
}

// network returns what one client can be taken to have: an IPv4 address, or an IPv6 /64.
func network(clientIP string) string {
	clientIP = strings.TrimSpace(clientIP)
	addr, err := netip.ParseAddr(strings.Trim(clientIP, "[]"))
	if withPort, portErr := netip.ParseAddrPort(clientIP); portErr == nil {
		addr = withPort.Addr()
	} else if err != nil {
		return clientIP
	}
	if addr = addr.Unmap(); addr.Is4() {
		return addr.String()
	}
	return netip.PrefixFrom(addr, 64).Masked().String()
}

const (
	knownFor  = 90 * 24 * time.Hour
	maxProofs = 10
)

// knownBrowser is a cookie that lists the secrets that a browser has got right. Its guesses at
// those are counted apart, so that no stranger can lock their owner out.
type knownBrowser struct {
	ID     string
	proofs []string // the latest first
}

func (f *Flow) knownBrowserOf(r *http.Request) knownBrowser {
	words := strings.Fields(f.knownCookie.Get(r.Header["Cookie"]))
	if len(words) == 0 {
		return knownBrowser{}
	}
	return knownBrowser{words[0], words[1:]}
}

func (b knownBrowser) knows(proof string) bool { return slices.Contains(b.proofs, proof) }

func (f *Flow) rememberBrowser(h http.Header, b knownBrowser, proof string) {
	if b.ID == "" {
		b.ID = rand.Text()
	}
	others := slices.DeleteFunc(b.proofs, func(other string) bool { return other == proof })
	words := append([]string{b.ID, proof}, others[:min(len(others), maxProofs-1)]...)
	f.knownCookie.Set(h, strings.Join(words, " "), knownFor)
}
