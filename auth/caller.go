package auth

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// CallerAddress returns the address that a request counts against. That is the
// peer's, unless the peer is a trusted proxy: then X-Forwarded-For is read from
// the right, up to the first address that is not a trusted proxy. What stands
// further left was written by the caller. An entry that cannot be read counts
// against the proxy that passed it on.
func CallerAddress(r *http.Request, trustedProxies []netip.Prefix) netip.Addr {
	caller := parseHop(r.RemoteAddr)
	trusted := func(network netip.Prefix) bool { return network.Contains(caller) }
	for _, line := range slices.Backward(r.Header["X-Forwarded-For"]) {
		for line != "" {
			if !slices.ContainsFunc(trustedProxies, trusted) {
				return caller
			}
			comma := strings.LastIndexByte(line, ',')
			hop := parseHop(strings.TrimSpace(line[comma+1:]))
			if !hop.IsValid() {
				return caller
			}
			caller, line = hop, line[:max(comma, 0)]
		}
	}
	return caller
}

// parseHop reads an address with or without a port.
func parseHop(hop string) netip.Addr {
	withPort, err := netip.ParseAddrPort(hop)
	address := withPort.Addr()
	if err != nil {
		address, _ = netip.ParseAddr(strings.Trim(hop, "[]"))
	}
	return address.Unmap().WithZone("")
}

// callerNetwork widens an IPv6 address to its /64, which one subscriber holds whole.
func callerNetwork(caller netip.Addr) [16]byte {
	network := caller.As16()
	if caller.Unmap().Is6() {
		clear(network[8:])
	}
	return network
}
