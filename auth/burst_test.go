package auth

import (
	"testing"
	"time"
)

const burstCap, burstFee = 100_000, 100 // the advance covers 21 queries

// three returns three replicas that know of each other.
func (f fleet) three() []*Grant {
	grants := []*Grant{f.start(), f.start(), f.start()}
	advance(10 * time.Second)
	return grants
}

// refusedOf sends n queries at one instant, ahead of any reply from Redis.
func refusedOf(g *Grant, n int) (refused int) {
	for range n {
		if g.Reserve(burstFee) != nil {
			refused++
		} else {
			g.Settle(burstFee, burstFee)
		}
	}
	return refused
}

func TestBurstUnderTheCapIsServed(t *testing.T) {
	for name, before := range map[string]func(f fleet, grants []*Grant){
		"first queries": func(fleet, []*Grant) {},
		"after a pause": func(f fleet, grants []*Grant) {
			for _, g := range grants {
				mustSpend(f.T, g, burstFee)
			}
			advance(30 * time.Second)
		},
		"after a trickle": func(f fleet, grants []*Grant) {
			for i := range 9 {
				mustSpend(f.T, grants[i%3], burstFee)
				advance(300 * time.Millisecond)
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, Limits{MonthlyCap: burstCap}, func(f fleet) {
				grants, refused := f.three(), 0
				before(f, grants)
				for _, g := range grants {
					refused += refusedOf(g, 150)
				}
				if refused > 0 {
					f.Errorf("%d of 450 refused, with less than half of the cap asked for", refused)
				}
			})
		})
	}
}

func TestLeasesOfIdleReplicasDoNotStrandTheCap(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: burstCap}, func(f fleet) {
		grants, start := f.three(), time.Now()
		total := drain(grants[:1], 20, burstFee)
		if total < burstCap*9/10 {
			f.Errorf("told that the cap is reached at %d", total)
		}
		advance(4 * time.Second)
		if total += drain(grants[:1], 1, burstFee); total != burstCap || time.Since(start) > 15*time.Second {
			f.Errorf("spent %d in %s", total, time.Since(start))
		}
	})
}

// So it is during a rolling restart that lowers a cap.
func TestLeasesUnderAHigherCapLeaveRoomForALowerOne(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 100 * burstCap}, func(f fleet) {
		f.three()
		f.options.Fixed = limited(Limits{MonthlyCap: burstCap}).Fixed
		lowered := f.start()
		advance(10 * time.Second)
		for range 20 {
			mustSpend(f.T, lowered, burstFee)
			advance(time.Second)
		}
	})
}
