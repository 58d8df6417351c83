package guesses

import (
	"net/netip"
	"strings"
)

// network returns the addresses that one client can be taken to control: a single IPv4 address, or
// an IPv6 /64. Text that is no address is counted as it is.
func network(clientIP string) string {
	clientIP = strings.TrimSpace(clientIP)
	addr, ok := parseAddress(clientIP)
	if !ok {
		return clientIP
	}

	if addr.Is4() {
		return addr.String()
	}
	return netip.PrefixFrom(addr, 64).Masked().String()
}

// parseAddress reads an address in any of the forms in which proxies write one: with or without a
// port or brackets, and with IPv4 mapped into IPv6.
func parseAddress(text string) (netip.Addr, bool) {
	if withPort, err := netip.ParseAddrPort(text); err == nil {
		return withPort.Addr().Unmap(), true
	}

	addr, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return addr.Unmap(), err == nil
}
