package indexer

import (
	"fmt"
	"net/netip"
	"syscall"
)

// reach says who may be dialled at an address.
type reach int

const (
	public    reach = iota // anyone
	private                // only with allow_private_indexers
	forbidden              // nobody
)

// specialRanges holds what netip.Addr has no method for. The first match counts.
var specialRanges = []struct {
	prefix netip.Prefix
	reach  reach
}{
	// Cloud metadata services outside the link-local range.
	{netip.MustParsePrefix("100.100.100.200/32"), forbidden},
	{netip.MustParsePrefix("168.63.129.16/32"), forbidden},
	{netip.MustParsePrefix("fd00:ec2::/32"), forbidden},
	{netip.MustParsePrefix("fd20:ce::254/128"), forbidden},

	{netip.MustParsePrefix("0.0.0.0/8"), forbidden},      // "this network"
	{netip.MustParsePrefix("192.0.0.0/24"), forbidden},   // protocol assignments
	{netip.MustParsePrefix("240.0.0.0/4"), forbidden},    // reserved, and broadcast
	{netip.MustParsePrefix("2001::/32"), forbidden},      // Teredo, which hides an IPv4 address
	{netip.MustParsePrefix("64:ff9b:1::/48"), forbidden}, // local NAT64, likewise
	{netip.MustParsePrefix("100.64.0.0/10"), private},    // carrier-grade NAT
	{netip.MustParsePrefix("198.18.0.0/15"), private},    // benchmarking
	{netip.MustParsePrefix("fec0::/10"), private},        // site-local
}

// ipv4Carriers are the IPv6 ranges that lead to the IPv4 address at an offset.
var ipv4Carriers = []struct {
	prefix netip.Prefix
	offset int
}{
	{netip.MustParsePrefix("::/96"), 12},           // compatible
	{netip.MustParsePrefix("::ffff:0:0/96"), 12},   // mapped
	{netip.MustParsePrefix("::ffff:0:0:0/96"), 12}, // translated
	{netip.MustParsePrefix("64:ff9b::/96"), 12},    // NAT64
	{netip.MustParsePrefix("2002::/16"), 2},        // 6to4
}

func reachOf(addr netip.Addr) reach {
	addr = addr.WithZone("") // no prefix contains an address with a zone
	if addr.IsLoopback() {
		return private
	}
	for _, carrier := range ipv4Carriers {
		if carrier.prefix.Contains(addr) {
			raw := addr.As16()
			return reachOf(netip.AddrFrom4([4]byte(raw[carrier.offset:])))
		}
	}
	for _, special := range specialRanges {
		if special.prefix.Contains(addr) {
			return special.reach
		}
	}
	switch {
	case !addr.IsGlobalUnicast(): // invalid, unspecified, link-local or multicast
		return forbidden
	case addr.IsPrivate():
		return private
	default:
		return public
	}
}

// checkAddress is the address rule: it says why a stranger's URL may not lead to addr.
func checkAddress(addr netip.Addr, allowPrivate bool) error {
	switch reach := reachOf(addr); {
	case reach == forbidden:
		return fmt.Errorf("address %s is link-local or reserved", addr)
	case reach == private && !allowPrivate:
		return fmt.Errorf("address %s is private, and allow_private_indexers is off", addr)
	default:
		return nil
	}
}

// addressGuard applies the rule after DNS, to the address about to be connected.
func addressGuard(allowPrivate bool) func(network, address string, _ syscall.RawConn) error {
	return func(_, address string, _ syscall.RawConn) error {
		target, err := netip.ParseAddrPort(address)
		if err != nil {
			return fmt.Errorf("check the address: %w", err)
		}
		return checkAddress(target.Addr(), allowPrivate)
	}
}
