package ledger

import (
	"context"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"

	"graphgateway/internal/lib/redisconn"
	"graphgateway/internal/testkit/redistest"
)

// fleet is replicas that share one Redis, all on the fake clock. The server
// runs outside the bubble, so that the clock stands still during a round trip.
type fleet struct {
	*testing.T
	redis  *miniredis.Miniredis
	limits Limits
}

func inFleet(t *testing.T, limits Limits, test func(f fleet)) {
	t.Helper()
	server := miniredis.RunT(t)
	synctest.Test(t, func(t *testing.T) {
		server.SetTime(time.Now())
		go func() {
			for {
				select {
				case <-t.Context().Done():
					return
				case <-time.After(time.Millisecond):
					server.SetTime(time.Now())
				}
			}
		}()
		test(fleet{t, server, limits})
	})
}

func (f fleet) open(dataDir string) *replica {
	url := "redis://" + f.redis.Addr()
	r := open(f.T, dataDir, url, f.limits)
	_ = r.sharer.redis.Close() // its deadlines would run on real time
	var err error
	if r.sharer.redis, err = redisconn.OpenOn(url, redistest.Dial); err != nil {
		f.Fatal(err)
	}
	return r
}

func (f fleet) start(dataDir string) (*replica, func()) {
	r := f.open(dataDir)
	stop := r.run(f.T)
	advance(37 * time.Millisecond) // replicas do not tick together
	return r, stop
}

// three returns a grant on each of three replicas that know of each other.
func (f fleet) three() (grants [3]*replica) {
	for i := range grants {
		grants[i], _ = f.start("")
	}
	advance(2 * announceInterval)
	return grants
}

func (f fleet) redisFails()        { f.redis.SetError("ERR down"); advance(2 * announceInterval) }
func (f fleet) redisReturns()      { f.redis.SetError(""); advance(2 * announceInterval) }
func (f fleet) redisReturnsEmpty() { f.redis.FlushAll(); f.redisReturns() }

// drain has clients spend on every grant until each is told that the cap is reached.
func drain(grants []*replica, clients int, fee USD) USD {
	var total atomic.Uint64
	var running sync.WaitGroup
	for _, g := range grants {
		for range clients {
			running.Go(func() {
				for {
					err := g.Reserve(fee)
					if message(err) == capReached {
						return
					}
					time.Sleep(20 * time.Millisecond)
					if err == nil {
						g.Settle(fee, fee)
						total.Add(uint64(fee))
					}
				}
			})
		}
	}
	running.Wait()
	return USD(total.Load())
}

// overshoot is the bound that checkLease derives.
func overshoot(replicas, monthlyCap, reservation USD) USD {
	return replicas * (monthlyCap/50 + reservation)
}

func TestReplicasHoldOneRate(t *testing.T) {
	const rate, seconds = 50, 10
	for name, c := range map[string]struct {
		limits Limits
		load   []int // queries offered to each replica every 10 ms
	}{
		"a key, even load":   {Limits{RatePerSecond: rate}, []int{5, 5, 5}},
		"a key, one replica": {Limits{RatePerSecond: rate}, []int{5, 0, 0}},
		"a caller":           {Limits{RatePerCaller: rate}, []int{9, 1, 1}},
	} {
		inFleet(t, c.limits, func(f fleet) {
			grants, total := f.three(), 0
			for range seconds * 100 {
				for i, g := range grants {
					total += admitted(g, visitor, c.load[i])
				}
				time.Sleep(10 * time.Millisecond)
			}
			if want := rate * (seconds + 1); total < want*95/100 || total > want*105/100 {
				f.Errorf("%s: %d admitted, want %d within 5%%", name, total, want)
			}
		})
	}
}

func TestLoadBelowTheLimitsIsNeverRefused(t *testing.T) {
	inFleet(t, Limits{RatePerSecond: 20, RatePerCaller: 20, MonthlyCap: 1000}, func(f fleet) {
		grants, random := f.three(), rand.New(rand.NewPCG(1, 2))
		for i := range 150 {
			switch i {
			case 50:
				f.redis.SetError("ERR down")
			case 100:
				f.redis.FlushAll()
				f.redis.SetError("")
			}
			g := grants[random.IntN(3)]
			if err := g.Admit(visitor); err != nil {
				f.Fatalf("query %d: %v", i, err)
			}
			mustSpend(f.T, g, 5)
			time.Sleep(55 * time.Millisecond)
		}
		advance(time.Second)
		for _, g := range grants {
			wantUsage(f.T, g, 150, 750)
		}
	})
}

func TestReplicasHoldOneCap(t *testing.T) {
	const monthlyCap = 100_000
	for _, c := range []struct {
		clients int
		fee     USD
	}{{1, 500}, {8, 70}, {100, 100}, {4, 9000}} {
		inFleet(t, Limits{MonthlyCap: monthlyCap}, func(f fleet) {
			grants := f.three()
			total := drain(grants[:], c.clients, c.fee)
			advance(2 * leaseIdle)
			total += drain(grants[:1], 1, c.fee)
			if total > monthlyCap+overshoot(3, monthlyCap, c.fee) || total+c.fee <= monthlyCap {
				f.Errorf("%+v: spent %d of a cap of %d", c, total, monthlyCap)
			}
			advance(time.Second)
			wantUsage(f.T, grants[2], uint64(total/c.fee), total)
		})
	}
}

// The worst case: replicas meet a key that is used up, and none hears from Redis in time.
func TestOvershootBoundIsTight(t *testing.T) {
	const monthlyCap, fee = 100_000, 100
	inFleet(t, Limits{MonthlyCap: monthlyCap}, func(f fleet) {
		first, stop := f.start("")
		mustSpend(f.T, first, monthlyCap)
		stop()
		var over USD
		grants := f.three()
		for _, g := range grants {
			// The sharer now pauses on fake time, so no reply can come amid the spending.
			g.hurry()
			synctest.Wait()
			for spend(g, fee) == nil {
				over += fee
			}
		}
		advance(time.Second)
		over += drain(grants[:], 2, fee)
		if want := overshoot(3, monthlyCap, fee); over != want {
			f.Errorf("overshoot %d, want %d", over, want)
		}
	})
}

// Exchanges are cut into their three steps, which are delayed and shuffled among queries.
func TestCapHoldsInAnyOrderOfEvents(t *testing.T) {
	const monthlyCap, largestFee = 10_000, 200
	for seed := range uint64(4) {
		inFleet(t, Limits{MonthlyCap: monthlyCap}, func(f fleet) {
			random := rand.New(rand.NewPCG(seed, 0))
			var replicas [3]*steppedReplica
			for i := range replicas {
				s := f.open("")
				defer s.sharer.redis.Close()
				replicas[i] = &steppedReplica{replica: s}
			}
			var total USD
			for range 2000 {
				switch r, dice := replicas[random.IntN(3)], random.IntN(20); {
				case dice < 2:
					r.stepExchange(f.T)
				case dice < 11:
					if fee := 1 + USD(random.IntN(largestFee)); r.Reserve(fee) == nil {
						r.inFlight = append(r.inFlight, fee)
					}
				case len(r.inFlight) > 0:
					spent := r.inFlight[0] / USD(1+random.IntN(2))
					r.Settle(r.inFlight[0], spent)
					r.inFlight, total = r.inFlight[1:], total+spent
				}
			}
			if total > monthlyCap+overshoot(3, monthlyCap, largestFee) || total < monthlyCap/2 {
				f.Errorf("seed %d: spent %d of a cap of %d", seed, total, monthlyCap)
			}
		})
	}
}

type steppedReplica struct {
	*replica
	inFlight []USD
	request  *leaseRequest
	reply    *leaseReply
}

func (r *steppedReplica) stepExchange(t *testing.T) {
	a := r.account(testAccount)
	switch {
	case r.request == nil:
		r.request = r.beginExchange(a, time.Now(), false)
	case r.reply == nil:
		c := leaseCall(a.id, r.request)
		runCalls(t.Context(), r.sharer.redis, c, c) // twice, as a cluster client may
		var err error
		if r.reply, err = c.leaseReply(); err != nil {
			t.Fatal(err)
		}
	default:
		r.endExchange(a, r.request, r.reply)
		r.request, r.reply = nil, nil
	}
}

func TestCrashedReplicasReservationExpires(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 1000}, func(f fleet) {
		crashed := f.open("")
		defer crashed.sharer.redis.Close()
		if err := crashed.Reserve(900); err != nil {
			f.Fatal(err)
		}
		crashed.sharer.round(context.Background(), false)

		g, _ := f.start("")
		wantUsage(f.T, g, 0, 0)
		if got := message(g.Reserve(500)); got != capReached {
			f.Errorf("while it is reserved: %q", got)
		}
		advance(leaseTTL + time.Second)
		mustSpend(f.T, g, 1000)
	})
}

func TestSlowQueryKeepsItsReservation(t *testing.T) {
	inFleet(t, Limits{MonthlyCap: 1000}, func(f fleet) {
		grants := f.three()
		if err := grants[0].Reserve(900); err != nil {
			f.Fatal(err)
		}
		advance(2 * leaseTTL)
		wantUsage(f.T, grants[1], 0, 0)
		if got := message(grants[1].Reserve(101)); got != capReached {
			f.Errorf("got %q", got)
		}
	})
}

func TestInAnOutageReplicasSplitWhatIsLeft(t *testing.T) {
	const monthlyCap, fee = 100_000, 100
	inFleet(t, Limits{MonthlyCap: monthlyCap}, func(f fleet) {
		grants := f.three()
		mustSpend(f.T, grants[0], 40_000)
		advance(2 * leaseIdle)
		wantUsage(f.T, grants[1], 1, 40_000)
		f.redisFails()
		// The third has not met the key, so it takes a third of the whole cap.
		for i, want := range []USD{20_000, 20_000, 33_333} {
			if got := drain(grants[i:i+1], 10, fee); got < want || got > want+fee {
				f.Errorf("replica %d spent %d, want %d", i, got, want)
			}
		}
		f.redisReturns()
		if got := drain(grants[:], 1, fee); got != 0 {
			f.Errorf("spent %d more after the outage", got)
		}
	})
}

func TestSpendIsCountedOnceThroughOutagesAndRestarts(t *testing.T) {
	for name, recovery := range map[string]func(fleet){"intact": fleet.redisReturns, "empty": fleet.redisReturnsEmpty} {
		t.Run(name, func(t *testing.T) {
			inFleet(t, Limits{}, func(f fleet) {
				dir := f.TempDir()
				gone, stopGone := f.start("")
				mustSpend(f.T, gone, 1)
				stopGone()
				restarting, stop := f.start(dir)
				mustSpend(f.T, restarting, 10)
				steady, _ := f.start("")
				advance(time.Second)

				f.redisFails()
				mustSpend(f.T, restarting, 100)
				mustSpend(f.T, steady, 1000)
				stop()
				restarted, _ := f.start(dir)
				wantUsage(f.T, restarted, 3, 111)
				mustSpend(f.T, restarted, 10_000)
				f.start(copyOf(f.T, dir)) // a copy counts nothing twice

				for range 2 {
					recovery(f)
					newcomer, _ := f.start("")
					for _, g := range []*replica{newcomer, steady, restarted} {
						wantUsage(f.T, g, 5, 11_111)
					}
					f.redisFails()
				}
			})
		})
	}
}
