package indexer

import (
	"net/netip"
	"strings"
	"testing"
)

// The rule is a pure function: nothing here is dialled.
func TestAddressRule(t *testing.T) {
	for want, addresses := range map[reach]string{
		public: `8.8.8.8 172.32.0.1 100.128.0.1 2606:4700::1111 ::ffff:8.8.8.8 64:ff9b::808:808 2002:808:808::1`,
		private: `127.0.0.1 127.9.9.9 ::1 10.0.0.1 172.16.0.1 192.168.1.1 100.64.0.1 198.18.0.1 fd12::1 fd12::1%eth0 fec0::1
			::ffff:127.0.0.1 ::ffff:0:10.0.0.1 ::10.0.0.1 64:ff9b::7f00:1 2002:c0a8:101::1`,
		forbidden: `169.254.0.1 169.254.169.254 fe80::1 fe80::1%eth0 ::ffff:169.254.0.1 64:ff9b::a9fe:1 64:ff9b::a9fe:1%eth0 2002:a9fe:1::
			0.0.0.0 0.1.2.3 :: ::ffff:0.0.0.0 224.0.0.1 ff02::1 255.255.255.255 240.0.0.1 2001:0:1::1 64:ff9b:1::1
			100.100.100.200 168.63.129.16 192.0.0.192 fd00:ec2::254 fd20:ce::254`,
	} {
		for address := range strings.FieldsSeq(addresses) {
			addr := netip.MustParseAddr(address)
			if err := checkAddress(addr, false); (err == nil) != (want == public) {
				t.Errorf("%s: got %v", address, err)
			}
			if err := checkAddress(addr, true); (err == nil) != (want != forbidden) {
				t.Errorf("%s with private addresses allowed: got %v", address, err)
			}
		}
	}
}
