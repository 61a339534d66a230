package config

import (
	"math"
	"time"
)

// Cache turns on the merging of identical requests, and the reuse of answers.
type Cache struct {
	MaxBytes int64
	// Latest is how long an answer at the latest block is reused. Nil leaves it to
	// the chain's block time; with 0 such requests are only merged.
	Latest *time.Duration
	// FinalAfter is the age from which a block counts as final.
	FinalAfter        time.Duration
	FinalAfterByChain map[string]time.Duration
}

func readCache(v value) *Cache {
	if !v.present() {
		return nil
	}
	c := &Cache{FinalAfterByChain: map[string]time.Duration{}}
	v.fields(func(o *object) {
		c.MaxBytes = int64(o.get("max_bytes").whole(256<<20, 1, math.MaxInt64))
		latest := o.get("latest_seconds")
		if number := latest.number(); number != nil {
			c.Latest = new(time.Duration)
			if number.Sign() > 0 {
				*c.Latest = latest.seconds(0)
			}
		}
		c.FinalAfter = o.get("final_after_seconds").seconds(30 * time.Minute)
		for chain, after := range o.get("final_after_seconds_by_chain").entries() {
			c.FinalAfterByChain[chain] = after.seconds(c.FinalAfter)
		}
	})
	return c
}
