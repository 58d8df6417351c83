package guesses

import (
	"net/netip"
	"strings"
)

// A network holds the addresses that one client can be taken to control: a single IPv4 address, or an
// IPv6 /64.
type network struct {
	name string

	// isPublic is false for an address that is probably a proxy's, behind which all users may stand.
	isPublic bool
}

// networkOf returns a client's network. Text that is no address stands for itself.
func networkOf(clientIP string) network {
	clientIP = strings.TrimSpace(clientIP)
	addr, ok := parseAddress(clientIP)
	if !ok {
		return network{name: clientIP}
	}

	addr = withoutNAT64(addr.Unmap().WithZone(""))
	isPublic := addr.IsGlobalUnicast() && !addr.IsPrivate() && !sharedAddresses.Contains(addr)

	if addr.Is4() {
		return network{name: addr.String(), isPublic: isPublic}
	}
	return network{name: netip.PrefixFrom(addr, 64).Masked().String(), isPublic: isPublic}
}

// parseAddress reads an address in any of the forms in which proxies write one: with or without a
// port or brackets.
func parseAddress(text string) (netip.Addr, bool) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr(), true
	}

	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr, err == nil
}

var (
	// sharedAddresses are those that carriers and cloud providers use inside their networks (RFC 6598).
	sharedAddresses = netip.MustParsePrefix("100.64.0.0/10")

	// These are the well-known prefix of NAT64 (RFC 6052), and the one for local use (RFC 8215).
	wellKnownNAT64 = netip.MustParsePrefix("64:ff9b::/96")
	localNAT64     = netip.MustParsePrefix("64:ff9b:1::/48")
)

// withoutNAT64 returns the IPv4 address at the end of a NAT64 address, and any other address as it is.
// Without it, all the IPv4 clients of an IPv6-only server would be one network.
func withoutNAT64(addr netip.Addr) netip.Addr {
	if !wellKnownNAT64.Contains(addr) && !localNAT64.Contains(addr) {
		return addr
	}

	bytes := addr.As16()
	return netip.AddrFrom4([4]byte(bytes[12:]))
}
