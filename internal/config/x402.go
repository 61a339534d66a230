package config

import (
	"errors"
	"net/url"
	"regexp"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/lib/cdp"
)

// X402 configures payment by the query, in USDC.
type X402 struct {
	FacilitatorURL     *url.URL
	Receiver           graph.Address
	Chain              string // base or base_sepolia
	Amount             uint64 // millionths of a USDC
	FacilitatorHeaders map[string]Secret
	FacilitatorKey     FacilitatorKey // zero if absent
}

// FacilitatorKey signs a token for each call to the facilitator.
type FacilitatorKey struct {
	ID     string
	Secret Secret
}

var headerName = regexp.MustCompile("^[\\w!#$%&'*+.^`|~-]+$")

func readX402(v value) *X402 {
	if !v.present() {
		return nil
	}
	x := X402{FacilitatorHeaders: map[string]Secret{}}
	v.fields(func(o *object) {
		x.FacilitatorURL = o.need("facilitator_url").url()
		x.Receiver = o.need("receiver_address").address()
		x.Chain = o.get("chain").choice("base", "base_sepolia")
		x.Amount = o.need("price").usdc()
		key := o.get("facilitator_key")
		x.FacilitatorKey = readFacilitatorKey(key)
		for name, header := range o.get("facilitator_headers").entries() {
			if key.present() && strings.EqualFold(name, "Authorization") {
				header.fail("facilitator_key sets this header; keep one of the two")
			}
			if secret := header.secret(); headerName.MatchString(name) && fitsHeader(secret.Reveal()) {
				x.FacilitatorHeaders[name] = secret
			} else {
				header.warn("left out: not a valid HTTP header")
			}
		}
	})
	return &x
}

func readFacilitatorKey(v value) (key FacilitatorKey) {
	if !v.present() {
		return key
	}
	v.fields(func(o *object) {
		key.ID = parsedSecret(o.need("id"), func(id string) (string, error) {
			if id == "" {
				return "", errors.New("must not be empty")
			}
			return id, nil
		})
		key.Secret = parsedSecret(o.need("secret"), func(secret string) (Secret, error) {
			_, err := cdp.ParseKey(key.ID, secret)
			return NewSecret(secret), err
		})
	})
	return key
}

func (v value) usdc() uint64 {
	millionths, exact := v.units(1e6)
	switch {
	case millionths == nil:
		return 0
	case !millionths.IsUint64():
		v.fail("too large")
	case millionths.Sign() == 0:
		v.danger("below 0.000001 USDC, so anyone can query for free")
	case !exact:
		v.warn("rounded down to 6 decimal places, as USDC has no more")
	}
	return millionths.Uint64()
}
