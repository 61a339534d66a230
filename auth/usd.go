package auth

import "math"

// USD is an amount in billionths of a dollar.
type USD uint64

const nanosPerDollar = 1e9

// Dollars converts an amount, rounding up so that no fee is free. Negative
// amounts and NaN become zero; amounts too large become the largest USD.
func Dollars(amount float64) USD {
	nanos := amount * nanosPerDollar
	switch {
	case !(nanos > 0):
		return 0
	case nanos >= math.MaxUint64:
		return math.MaxUint64
	}
	// A whole number of nano-dollars must not gain one from the product's rounding.
	if nearest := math.Round(nanos); nearest/nanosPerDollar == amount {
		return USD(nearest)
	}
	return USD(math.Ceil(nanos))
}

// Float returns the amount in dollars.
func (u USD) Float() float64 { return float64(u) / nanosPerDollar }

// plus adds without wrapping.
func (u USD) plus(v USD) USD { return u + min(v, math.MaxUint64-u) }

// minus subtracts, stopping at zero.
func (u USD) minus(v USD) USD { return u - min(u, v) }
