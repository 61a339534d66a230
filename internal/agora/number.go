package agora

import (
	"cmp"
	"math/big"
	"math/bits"
	"strings"

	"graphgateway/graph"
)

const weiPerGRT = 1e18

// number is an exact fraction, an infinity (1/0) or NaN (0/0). The sign is kept
// apart because indexers have a negative zero, which shows when an infinity is
// divided by it. Everyday amounts fit num and den, unreduced, and allocate
// nothing.
type number struct {
	negative bool
	num, den uint64
	large    *big.Rat // the magnitude if it does not fit; num and den are then 1. Never modified.
}

func integer(n int64) number {
	if n < 0 {
		return number{negative: true, num: -uint64(n), den: 1}
	}
	return number{num: uint64(n), den: 1}
}

func nan() number { return number{} }

func infinity(negative bool) number { return number{negative: negative, num: 1} }

// fromRat takes over r.
func fromRat(r *big.Rat) number {
	negative := r.Sign() < 0
	if r.Abs(r); r.Num().IsUint64() && r.Denom().IsUint64() {
		return number{negative: negative, num: r.Num().Uint64(), den: r.Denom().Uint64()}
	}
	return number{negative: negative, num: 1, den: 1, large: r}
}

func (a number) finite() bool { return a.den != 0 }
func (a number) isNaN() bool  { return a.num == 0 && a.den == 0 }
func (a number) isZero() bool { return a.num == 0 && a.den != 0 }

// rat returns a finite number as a new big.Rat.
func (a number) rat() *big.Rat {
	r := new(big.Rat)
	if a.large != nil {
		r.Set(a.large)
	} else {
		r.SetFrac(new(big.Int).SetUint64(a.num), new(big.Int).SetUint64(a.den))
	}
	if a.negative {
		r.Neg(r)
	}
	return r
}

// size is the length in bits of the longer of numerator and denominator.
func (a number) size() int {
	if a.large != nil {
		return max(a.large.Num().BitLen(), a.large.Denom().BitLen())
	}
	return bits.Len64(a.num | a.den)
}

// wei converts a finite amount of GRT, rounding down.
func (a number) wei() graph.Wei {
	switch {
	case a.negative:
		return graph.Wei{}
	case a.large != nil:
		n := new(big.Int).Mul(a.large.Num(), big.NewInt(weiPerGRT))
		return graph.WeiFromBig(n.Quo(n, a.large.Denom()))
	}
	high, low := bits.Mul64(a.num, weiPerGRT)
	low, _ = bits.Div64(high%a.den, low, a.den)
	return graph.WeiFromUint128(high/a.den, low)
}

// stepsForLarge is the price of an operation on big.Rat, most of it a GCD.
func stepsForLarge(size int) int { return 250 + 2*size }

// viaRat is the slow path of arithmetic on finite numbers.
func (e *evaluator) viaRat(op func(z, x, y *big.Rat) *big.Rat, a, b number) number {
	if !e.spend(stepsForLarge(a.size() + b.size())) {
		return nan()
	}
	x := a.rat()
	result := fromRat(op(x, x, b.rat()))
	if result.size() > maxBits {
		e.fail(ErrTooComplex)
	}
	return result
}

func (e *evaluator) add(a, b number) number {
	switch {
	case a.isNaN() || b.isNaN() || !a.finite() && !b.finite() && a.negative != b.negative:
		return nan()
	case !a.finite():
		return a
	case !b.finite():
		return b
	}
	x, y, den, fits := commonDenominator(a, b)
	switch {
	case !fits || x+y < x:
		return e.viaRat((*big.Rat).Add, a, b)
	case a.negative == b.negative:
		return number{negative: a.negative, num: x + y, den: den}
	case x > y:
		return number{negative: a.negative, num: x - y, den: den}
	case x < y:
		return number{negative: b.negative, num: y - x, den: den}
	}
	return integer(0)
}

// commonDenominator writes the magnitudes as x/den and y/den. Decimal
// denominators divide one another, so sums of prices stay small.
func commonDenominator(a, b number) (x, y, den uint64, fits bool) {
	scaleA, scaleB := b.den, a.den
	switch {
	case a.large != nil || b.large != nil:
		return 0, 0, 0, false
	case a.den == b.den || b.num == 0:
		return a.num, b.num, a.den, true
	case a.num == 0:
		return 0, b.num, b.den, true
	case a.den%b.den == 0:
		scaleA, scaleB = 1, a.den/b.den
	case b.den%a.den == 0:
		scaleA, scaleB = b.den/a.den, 1
	}
	overX, x := bits.Mul64(a.num, scaleA)
	overY, y := bits.Mul64(b.num, scaleB)
	overDen, den := bits.Mul64(a.den, scaleA)
	return x, y, den, overX|overY|overDen == 0
}

func (e *evaluator) subtract(a, b number) number {
	b.negative = !b.negative
	difference := e.add(a, b)
	if difference.isZero() {
		difference.negative = a.negative
	}
	return difference
}

func (e *evaluator) multiply(a, b number) number {
	overNum, num := bits.Mul64(a.num, b.num)
	overDen, den := bits.Mul64(a.den, b.den)
	switch {
	case num == 0 && overNum == 0 && a.finite() && b.finite():
		return integer(0)
	case a.num == 0 || b.num == 0:
		return nan()
	case !a.finite() || !b.finite():
		return infinity(a.negative != b.negative)
	case a.large != nil || b.large != nil || overNum|overDen != 0:
		return e.viaRat((*big.Rat).Mul, a, b)
	}
	return number{negative: a.negative != b.negative, num: num, den: den}
}

func (e *evaluator) divide(a, b number) number {
	if a.finite() && b.isZero() {
		b.negative = false // only an infinity heeds the sign of zero
	}
	b.num, b.den = b.den, b.num
	if b.large != nil {
		b.large = new(big.Rat).Inv(b.large)
	}
	return e.multiply(a, b)
}

// compare returns -1, 0 or 1. NaN equals itself and is below everything else.
func (e *evaluator) compare(a, b number) int {
	if order := cmp.Compare(a.rank(), b.rank()); order != 0 || !a.finite() {
		return order
	}
	if a.large != nil || b.large != nil {
		if !e.spend(stepsForLarge(a.size() + b.size())) {
			return 0
		}
		return a.rat().Cmp(b.rat())
	}
	if a.negative {
		a, b = b, a
	}
	highA, lowA := bits.Mul64(a.num, b.den)
	highB, lowB := bits.Mul64(b.num, a.den)
	return cmp.Or(cmp.Compare(highA, highB), cmp.Compare(lowA, lowB))
}

// rank orders NaN, -infinity, negatives, zero, positives and infinity.
func (a number) rank() int {
	rank := 1
	switch {
	case a.isNaN():
		return -3
	case a.isZero():
		return 0
	case !a.finite():
		rank = 2
	}
	if a.negative {
		return -rank
	}
	return rank
}

// decimalLength measures the number that starts s, or returns 0.
func decimalLength(s string) int {
	unsigned := strings.TrimPrefix(s, "-")
	whole := digitsLength(unsigned)
	if whole == 0 {
		return 0
	}
	length := len(s) - len(unsigned) + whole
	if fraction, ok := strings.CutPrefix(s[length:], "."); ok && digitsLength(fraction) > 0 {
		length += 1 + digitsLength(fraction)
	}
	return length
}

// decimal reads what decimalLength measured. As indexers read it, the sign
// covers only the whole part: -2.25 is -2 + 0.25.
func (e *evaluator) decimal(text string) number {
	text, negative := strings.CutPrefix(text, "-")
	whole, fraction, hasFraction := strings.Cut(text, ".")
	if len(whole)+len(fraction) > maxDigits {
		e.fail(ErrTooComplex)
		return nan()
	}
	n := e.digits(whole, 0)
	n.negative = negative
	if hasFraction {
		n = e.add(n, e.digits(fraction, len(fraction)))
	}
	return n
}

// digits returns the integer in text, divided by 10^places.
func (e *evaluator) digits(text string, places int) number {
	const fitsUint64 = 19
	if len(text) > fitsUint64 {
		if !e.spend(stepsForLarge(4 * len(text))) {
			return nan()
		}
		point := len(text) - places
		r, _ := new(big.Rat).SetString(text[:point] + "." + text[point:])
		return fromRat(r)
	}
	n := integer(0)
	for i := range len(text) {
		n.num = 10*n.num + uint64(text[i]-'0')
	}
	for range places {
		n.den *= 10
	}
	return n
}
