package discovery

import (
	"cmp"
	"context"
	"errors"
	"net/netip"
	"slices"
	"sort"
)

// hostBlocklist holds networks in order, none inside another.
type hostBlocklist []netip.Prefix

func newHostBlocklist(networks []netip.Prefix) hostBlocklist {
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

func (l hostBlocklist) contains(address netip.Addr) bool {
	address = address.Unmap().WithZone("")
	after := sort.Search(len(l), func(i int) bool { return address.Less(l[i].Addr()) })
	return after > 0 && l[after-1].Contains(address)
}

// blocks reports whether any address of host is in a blocked network.
func (l hostBlocklist) blocks(ctx context.Context, resolver Resolver, host string) (bool, error) {
	if len(l) == 0 {
		return false, nil
	}
	if address, err := netip.ParseAddr(host); err == nil {
		return l.contains(address), nil
	}
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	addresses, err := resolver.LookupNetIP(ctx, "ip", host)
	if err == nil && len(addresses) == 0 {
		err = errors.New("no address")
	}
	return slices.ContainsFunc(addresses, l.contains), err
}
