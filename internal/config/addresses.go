package config

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/netip"
	"regexp"
	"slices"
	"strings"
	"unicode"
)

// readBlockedNetworks reads the address list that v names.
func readBlockedNetworks(v value) []netip.Prefix {
	path := v.name()
	if path == "" {
		return nil
	}
	// The reference looks in the working directory, so that comes first.
	env := v.reader.environment
	data, err := env.readFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		path = env.path(path)
		data, err = env.readFile(path)
	}
	if err != nil {
		v.fail("file %s: %v", printable(path), err)
		return nil
	}
	networks := parseAddressList(decodeText(data), func(line int, fatal bool, problem string) {
		report := v.danger
		if fatal {
			report = v.fail
		}
		report("%s:%d: %s", printable(path), line, problem)
	})
	if len(networks) == 0 {
		v.warn("file %s lists no address", printable(path))
	}
	return networks
}

var (
	// nearlyAddress matches a cell that was meant as an address, but no date or time.
	nearlyAddress = regexp.MustCompile(`(?i)(^|[^\d.])\d{1,3}\.\d{1,3}\.\d{1,3}(\D|$)|\.\d+/\d*$|^[0-9a-f:]*::|([0-9a-f]{1,4}:){3}`)
	// hostLike matches a first cell that is a host name or a number, and so no heading.
	hostLike = regexp.MustCompile(`^(\S*\w\.\w|\d)\S*$`)
)

// parseAddressList takes the first address or network on each row. Rows are split
// without regard to quotes: addresses hold no separator, and so a stray quote
// cannot swallow the rows after it.
func parseAddressList(text string, report func(line int, fatal bool, problem string)) []netip.Prefix {
	var networks []netip.Prefix
	line := 0
	for row := range strings.Lines(text) {
		line++
		cells := splitRow(row)
		if len(cells) == 0 {
			continue
		}
		column := slices.IndexFunc(cells, func(cell string) bool { return isPrefix(cell) || nearlyAddress.MatchString(cell) })
		if column < 0 {
			if isHeading := len(networks) == 0 && !hostLike.MatchString(cells[0]); !isHeading {
				report(line, false, "the row has no IP address or network, so it blocks nothing")
			}
			continue
		}
		network, err := parsePrefix(cells[column])
		if err != nil {
			report(line, true, err.Error())
			continue
		}
		if slices.ContainsFunc(cells[column+1:], isPrefix) {
			report(line, false, fmt.Sprintf("only %s is blocked; write one network a row, and ranges as CIDR", network))
		}
		networks = append(networks, network)
	}
	return networks
}

// splitRow returns the cells that are not empty, up to a comment.
func splitRow(row string) []string {
	row, _, _ = strings.Cut(row, "#")
	var cells []string
	for cell := range strings.FieldsFuncSeq(row, func(r rune) bool { return strings.ContainsRune(",;\t|", r) }) {
		if cell = strings.TrimFunc(cell, isPadding); cell != "" {
			cells = append(cells, cell)
		}
	}
	return cells
}

// isPadding covers quotes, spaces, and what is invisible, such as the byte-order
// marks inside joined files.
func isPadding(r rune) bool {
	return unicode.In(r, unicode.Quotation_Mark, unicode.White_Space, unicode.Cf, unicode.Cc)
}

func isPrefix(text string) bool {
	_, err := parsePrefix(text)
	return err == nil
}

var errNotNetwork = errors.New("want an IP address or a network such as 192.0.2.0/24")

// parsePrefix reads an address, address/bits or IPv4 address/netmask. IPv4 comes
// back as IPv4 however it was spelt, since a mapped prefix contains no address.
func parsePrefix(text string) (netip.Prefix, error) {
	host, length, hasLength := strings.Cut(text, "/")
	address, err := netip.ParseAddr(host)
	if err != nil || address.Zone() != "" {
		return netip.Prefix{}, errNotNetwork
	}
	prefix := netip.PrefixFrom(address, address.BitLen())
	if mask, err := netip.ParseAddr(length); err == nil && mask.Is4() && address.Is4() {
		ones, size := net.IPMask(mask.AsSlice()).Size()
		if size == 0 {
			return netip.Prefix{}, errNotNetwork
		}
		prefix = netip.PrefixFrom(address, ones)
	} else if hasLength {
		if prefix, err = netip.ParsePrefix(text); err != nil {
			return netip.Prefix{}, errNotNetwork
		}
	}
	const mappedBits = 96
	if address.Is4In6() && prefix.Bits() >= mappedBits {
		prefix = netip.PrefixFrom(address.Unmap(), prefix.Bits()-mappedBits)
	}
	return prefix.Masked(), nil
}
