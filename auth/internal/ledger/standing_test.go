package ledger

import (
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"time"
)

// Replicas that are 0 to 0.9 s from Redis get bursts, together and apart, between pauses of any length.
func TestOvershootBoundHoldsUnderBursts(t *testing.T) {
	const monthlyCap, largestFee = 100_000, 200
	for seed := range uint64(8) {
		inFleet(t, Limits{MonthlyCap: monthlyCap}, func(f fleet) {
			random := rand.New(rand.NewPCG(seed, 0))
			replicas := make([]*replica, 2+random.IntN(4))
			for i := range replicas {
				replicas[i] = f.startLagging(time.Duration(random.IntN(4)) * 300 * time.Millisecond)
			}
			var total atomic.Uint64
			var queries sync.WaitGroup
			for range 14 {
				size := 1 << random.IntN(11)
				for _, r := range replicas[random.IntN(len(replicas)):] {
					for range size {
						if fee := 1 + USD(random.IntN(largestFee)); r.Reserve(fee) == nil {
							takes, spent := time.Duration(random.IntN(3))*400*time.Millisecond, fee/USD(1+random.IntN(8)/7)
							queries.Go(func() {
								time.Sleep(takes)
								r.Settle(fee, spent)
								total.Add(uint64(spent))
							})
						}
					}
				}
				time.Sleep(time.Millisecond << (5 + random.IntN(10)))
			}
			queries.Wait()
			spent := USD(total.Load()) + drain(replicas, 10, largestFee)
			if spent > monthlyCap+overshoot(USD(len(replicas)), monthlyCap, largestFee) || spent < monthlyCap*8/10 {
				f.Errorf("seed %d: %d replicas spent %d of a cap of %d", seed, len(replicas), spent, monthlyCap)
			}
		})
	}
}

func TestLoweringACapVoidsItsLeases(t *testing.T) {
	const lowered, fee = 10_000, 10
	inFleet(t, Limits{MonthlyCap: 100 * lowered}, func(f fleet) {
		replicas := f.three()
		for _, r := range replicas {
			mustSpend(f.T, r, fee)
		}
		advance(5 * time.Second)
		var total USD
		for _, r := range replicas {
			for r.limits.MonthlyCap = lowered; spend(r, fee) == nil; {
				total += fee
			}
		}
		if total > lowered+overshoot(3, lowered, fee) {
			f.Errorf("spent %d of a cap of %d", total, lowered)
		}
	})
}

func TestAUsedAccountDisplacesAnUnusedOne(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 100_000}, func(f fleet) {
		r := f.open("")
		defer r.sharer.redis.Close()
		r.Foresee(func(yield func(ID, USD) bool) {
			for i := range 2 * maxStanding {
				if !yield(ID{2, byte(i), byte(i >> 8)}, 100_000) {
					return
				}
			}
		})
		r.sharer.standing.survey(r.Ledger)
		r.unshared.drain() // their exchanges would only take time
		mustSpend(f.T, r, 1)
		r.sharer.round(f.Context(), false)
		standing := 0
		for a := range r.all {
			if a.standing {
				standing++
			}
		}
		if standing != maxStanding || !r.account(testAccount).standing {
			f.Errorf("%d accounts stand; the used one: %t", standing, r.account(testAccount).standing)
		}
	})
}

func TestStandingLeaseIsRenewedInANewMonth(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 100_000}, func(f fleet) {
		r := f.open("")
		defer r.sharer.redis.Close()
		mustSpend(f.T, r, 100_000)
		r.sharer.round(f.Context(), false)
		nextMonth, a := (monthOf(time.Now()) + 1).start(), r.account(testAccount)
		r.dropIdle(nextMonth)
		if request := r.beginExchange(a, nextMonth, false); a.dropped || request.wanted != 50_000 {
			f.Errorf("dropped: %t; asks for %d", a.dropped, request.wanted)
		}
	})
}
