package graph

import (
	"errors"
	"math/big"
	"strings"

	"github.com/holiman/uint256"
)

// Wei is an amount of GRT in its smallest unit, 10^-18. The zero value is no
// money. Arithmetic saturates at zero and at 2^256-1, and never wraps.
type Wei struct{ n uint256.Int }

const weiPerGRT = 1e18

var maxWei = Wei{*new(uint256.Int).SetAllOne()}

// NewWei returns n wei.
func NewWei(n uint64) Wei { return Wei{uint256.Int{n}} }

// WeiFromUint128 returns high × 2^64 + low wei.
func WeiFromUint128(high, low uint64) Wei { return Wei{uint256.Int{low, high}} }

// WeiFromBig converts n, saturating.
func WeiFromBig(n *big.Int) Wei {
	var w Wei
	if n.Sign() > 0 && w.n.SetFromBig(n) {
		return maxWei
	}
	return w
}

// WeiFromGRT converts an amount that arrived as a float, to the nearest wei.
// A negative amount and NaN are zero.
func WeiFromGRT(grt float64) Wei {
	if !(grt > 0) {
		return Wei{}
	}
	// The shortest decimal spelling is what the sender meant: 0.1 is 10^17 wei.
	exact, ok := new(big.Rat).SetString(big.NewFloat(grt).Text('e', -1))
	if !ok { // infinity
		return maxWei
	}
	exact.Mul(exact, big.NewRat(weiPerGRT, 1)).Add(exact, big.NewRat(1, 2))
	return WeiFromBig(new(big.Int).Quo(exact.Num(), exact.Denom()))
}

// ParseWei reads a whole decimal number of wei.
func ParseWei(text string) (Wei, error) {
	var w Wei
	if strings.HasPrefix(text, "+") || w.n.SetFromDecimal(text) != nil {
		return Wei{}, errors.New("want a whole number of wei below 2^256")
	}
	return w, nil
}

// Add returns w + v.
func (w Wei) Add(v Wei) Wei {
	if _, overflow := w.n.AddOverflow(&w.n, &v.n); overflow {
		return maxWei
	}
	return w
}

// Sub returns w - v, or zero if v is larger.
func (w Wei) Sub(v Wei) Wei {
	if _, underflow := w.n.SubOverflow(&w.n, &v.n); underflow {
		return Wei{}
	}
	return w
}

// Mul returns w × n.
func (w Wei) Mul(n uint64) Wei {
	if _, overflow := w.n.MulOverflow(&w.n, &uint256.Int{n}); overflow {
		return maxWei
	}
	return w
}

// Div returns w / n rounded down, or zero if n is.
func (w Wei) Div(n uint64) Wei {
	w.n.Div(&w.n, &uint256.Int{n})
	return w
}

// Min returns the smaller amount.
func (w Wei) Min(v Wei) Wei {
	if v.Cmp(w) < 0 {
		return v
	}
	return w
}

// Max returns the larger amount.
func (w Wei) Max(v Wei) Wei {
	if v.Cmp(w) > 0 {
		return v
	}
	return w
}

// Cmp returns -1, 0 or 1 as w is below, equal to or above v.
func (w Wei) Cmp(v Wei) int { return w.n.Cmp(&v.n) }

// IsZero reports whether w is no money.
func (w Wei) IsZero() bool { return w.n.IsZero() }

// Uint128 splits w into halves; ok is false if it needs more than 128 bits.
func (w Wei) Uint128() (high, low uint64, ok bool) { return w.n[1], w.n[0], w.n[2]|w.n[3] == 0 }

// Big returns w as a new big.Int.
func (w Wei) Big() *big.Int { return w.n.ToBig() }

// GRT approximates w, for scores, metrics and wire formats that demand a float.
func (w Wei) GRT() float64 {
	if w.n.IsUint64() {
		return float64(w.n.Uint64()) / weiPerGRT
	}
	// Float64 truncates, which would turn a round stake into 4999999.999999999.
	var whole, rest uint256.Int
	whole.DivMod(&w.n, &uint256.Int{weiPerGRT}, &rest)
	return whole.Float64() + float64(rest.Uint64())/weiPerGRT
}

// String returns the number of wei in decimal.
func (w Wei) String() string { return w.n.Dec() }

// MarshalText implements encoding.TextMarshaler.
func (w Wei) MarshalText() ([]byte, error) { return []byte(w.String()), nil }

// UnmarshalText implements encoding.TextUnmarshaler.
func (w *Wei) UnmarshalText(text []byte) (err error) {
	*w, err = ParseWei(string(text))
	return err
}
