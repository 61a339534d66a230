package config

import (
	"errors"
	"math"
	"math/big"
	"net/netip"
	"net/url"
	"regexp"
	"strings"
	"time"

	"github.com/tailscale/hujson"

	"graphgateway/graph"
	"graphgateway/internal/lib/httpurl"
)

// scalar returns a string's contents, or a number or boolean as it is written.
func (v value) scalar(want string) (text string, ok bool) {
	if !v.present() {
		return "", false
	}
	literal, ok := v.json.(hujson.Literal)
	if !ok || v.is('n') {
		v.wrongKind(want)
		return "", false
	}
	return literal.String(), true
}

func (v value) text(fallback string) string {
	if text, ok := v.scalar("a string"); ok {
		return text
	}
	return fallback
}

func (v value) trimmed() string { return strings.TrimSpace(v.text("")) }

// parsed reads a string through parse, whose errors must not quote it.
func parsed[T any](v value, parse func(string) (T, error)) (result T) {
	text, ok := v.scalar("a string")
	if !ok {
		return result
	}
	result, err := parse(strings.TrimSpace(text))
	if err != nil {
		v.fail("%v", err)
	}
	return result
}

// name reads text that must not be empty.
func (v value) name() string {
	return parsed(v, func(text string) (string, error) {
		if text == "" {
			return "", errors.New("must not be empty")
		}
		return text, nil
	})
}

// choice reads one of a few words; the first is the default.
func (v value) choice(words ...string) string {
	text := fold(v.text(words[0]))
	for _, word := range words {
		if text == fold(word) {
			return word
		}
	}
	v.fail("want one of %s", strings.Join(words, ", "))
	return words[0]
}

func (v value) boolean(fallback bool) bool {
	text, ok := v.scalar("true or false")
	if !ok {
		return fallback
	}
	text = strings.ToLower(strings.TrimSpace(text))
	if text != "true" && text != "false" {
		v.fail("want true or false")
	}
	return text == "true"
}

// The bounds on digits keep exact arithmetic cheap.
var numberPattern = regexp.MustCompile(`^(?i:0x[0-9a-f]{1,64}|[+-]?(\d{1,100}(\.\d{0,100})?|\.\d{1,100})(e[+-]?\d{1,3})?)$`)

func parseNumber(text string) (*big.Rat, bool) {
	if text = strings.TrimSpace(text); !numberPattern.MatchString(text) {
		return nil, false
	}
	return new(big.Rat).SetString(text)
}

// number reads a number exactly, quoted or not; nil if absent or wrong.
func (v value) number() *big.Rat {
	text, ok := v.scalar("a number")
	if !ok {
		return nil
	}
	number, ok := parseNumber(text)
	switch {
	case !ok:
		v.fail("want a number such as 1500 or 0.25, without units or separators")
	case number.Sign() < 0:
		v.fail("must not be negative")
	default:
		return number
	}
	return nil
}

func (v value) whole(fallback, least, most uint64) uint64 {
	number := v.number()
	if number == nil {
		return fallback
	}
	n := number.Num()
	if !number.IsInt() || !n.IsUint64() || n.Uint64() < least || n.Uint64() > most {
		v.fail("want a whole number from %d to %d", least, most)
		return fallback
	}
	return n.Uint64()
}

func (v value) port(fallback uint16) uint16 {
	return uint16(v.whole(uint64(fallback), 0, math.MaxUint16))
}

// count reads a whole number above zero.
func (v value) count(fallback int) int { return int(v.whole(uint64(fallback), 1, math.MaxInt32)) }

// positive reads a number above zero, and is zero if absent.
func (v value) positive() float64 {
	number := v.number()
	if number == nil {
		return 0
	}
	f, _ := number.Float64()
	switch {
	case f == 0:
		v.fail("must be above 0")
	case math.IsInf(f, 0):
		v.fail("too large")
	}
	return f
}

// share reads a number from 0 to 1.
func (v value) share(fallback float64) float64 {
	number := v.number()
	if number == nil {
		return fallback
	}
	f, _ := number.Float64()
	if f > 1 {
		v.fail("want a share from 0 to 1, such as 0.01 for 1%%")
	}
	return f
}

// units reads a number in units of 1/perOne, rounded down; nil if absent or wrong.
func (v value) units(perOne int64) (units *big.Int, exact bool) {
	number := v.number()
	if number == nil {
		return nil, true
	}
	number.Mul(number, big.NewRat(perOne, 1))
	return new(big.Int).Quo(number.Num(), number.Denom()), number.IsInt()
}

// seconds reads an interval or a time limit.
func (v value) seconds(fallback time.Duration) time.Duration {
	const longest = 365 * 24 * time.Hour
	millis, _ := v.units(1000)
	if millis == nil {
		return fallback
	}
	if millis.Sign() == 0 || millis.Cmp(big.NewInt(longest.Milliseconds())) > 0 {
		v.fail("want seconds, from 0.001 to %d", longest/time.Second)
		return fallback
	}
	return time.Duration(millis.Int64()) * time.Millisecond
}

// unixMillis reads an instant, which is zero if absent or 0.
func (v value) unixMillis() time.Time {
	// From 1973 to 5138: today's time in any other unit falls outside.
	const earliest, latest = 1e11, 1e14
	millis := v.whole(0, 0, math.MaxUint64)
	if millis == 0 {
		return time.Time{}
	}
	if millis < earliest || millis > latest {
		v.fail("want Unix time in milliseconds, which has 13 digits")
	}
	return time.UnixMilli(int64(millis)).UTC()
}

func (v value) grt(fallback graph.Wei) graph.Wei {
	wei, exact := v.units(1e18)
	switch {
	case wei == nil:
		return fallback
	case !exact:
		v.fail("want GRT with at most 18 decimal places")
	case wei.BitLen() > 256:
		v.fail("too large")
	}
	return graph.WeiFromBig(wei)
}

func (v value) address() graph.Address { return parsed(v, graph.ParseAddress) }

func (v value) deployment() graph.DeploymentID { return parsed(v, graph.ParseDeploymentID) }

// url reads an HTTP URL. Any URL may hold a credential, so it may be a reference.
func (v value) url() *url.URL { return parsedSecret(v, httpurl.Parse) }

var hostName = regexp.MustCompile(`^[\w.-]*$`)

// host reads an address to listen on.
func (v value) host() string {
	return parsed(v, func(text string) (string, error) {
		if address, err := netip.ParseAddr(strings.Trim(text, "[]")); err == nil {
			return address.String(), nil
		}
		if !hostName.MatchString(text) {
			return "", errors.New("want an IP address or host name, without a scheme or port")
		}
		return text, nil
	})
}
