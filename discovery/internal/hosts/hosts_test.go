package hosts

import (
	"net/netip"
	"slices"
	"testing"

	"pgregory.net/rapid"
)

func TestHostBlocklistAgreesWithAScan(t *testing.T) {
	addresses := rapid.Custom(func(t *rapid.T) netip.Addr {
		last := rapid.Byte().Draw(t, "last")
		return rapid.SampledFrom([]netip.Addr{
			netip.AddrFrom4([4]byte{127, 0, 0, last}), netip.AddrFrom16([16]byte{15: last}),
		}).Draw(t, "family")
	})
	networks := rapid.SliceOf(rapid.Custom(func(t *rapid.T) netip.Prefix {
		address := addresses.Draw(t, "address")
		return netip.PrefixFrom(address, address.BitLen()-rapid.IntRange(0, 7).Draw(t, "host bits"))
	}))
	for seed := range 300 {
		list, address := networks.Example(seed), addresses.Example(seed+1000)
		want := slices.ContainsFunc(list, func(network netip.Prefix) bool { return network.Contains(address) })
		if got := NewBlocklist(list).contains(address); got != want {
			t.Fatalf("%v in %v = %v", address, list, got)
		}
	}
}
