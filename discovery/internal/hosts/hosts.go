// Package hosts tells whether a host is in a blocked network. An IPv4 address is
// the same in its IPv6 form, and a name that does not resolve is an error.
package hosts

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sort"
)

// Blocklist holds networks in order, none inside another.
type Blocklist []netip.Prefix

// NewBlocklist takes networks in any order.
func NewBlocklist(networks []netip.Prefix) Blocklist {
	sorted := make([]netip.Prefix, 0, len(networks))
	for _, network := range networks {
		if address := network.Addr(); address.Is4In6() && network.Bits() >= 96 {
			network = netip.PrefixFrom(address.Unmap(), network.Bits()-96)
		}
		sorted = append(sorted, network.Masked())
	}
	slices.SortFunc(sorted, func(a, b netip.Prefix) int { return cmp.Or(a.Addr().Compare(b.Addr()), a.Bits()-b.Bits()) })
	list := sorted[:0]
	for _, network := range sorted {
		if len(list) == 0 || !list[len(list)-1].Contains(network.Addr()) {
			list = append(list, network)
		}
	}
	return list
}

func (l Blocklist) contains(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	after := sort.Search(len(l), func(i int) bool { return address.Less(l[i].Addr()) })
	return after > 0 && l[after-1].Contains(address)
}

// Blocks reports whether any address of host is in a blocked network.
func (l Blocklist) Blocks(ctx context.Context, lookUp func(ctx context.Context, network, host string) ([]netip.Addr, error), host string) (bool, error) {
	if len(l) == 0 {
		return false, nil
	}
	if address, err := netip.ParseAddr(host); err == nil {
		return l.contains(address), nil
	}
	addresses, err := lookUp(ctx, "ip", host)
	if err == nil && len(addresses) == 0 {
		err = errors.New("no address")
	}
	return slices.ContainsFunc(addresses, l.contains), err
}
