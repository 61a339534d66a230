package auth

import (
	"encoding/json"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/alicebob/miniredis/v2"

	"graphgateway/internal/lib/clock"
)

// fleet is a Redis and its replicas, on the fake clock. The server
// runs outside the bubble, so that the clock stands still during a round trip.
type fleet struct {
	*testing.T
	redis   *miniredis.Miniredis
	options Options
}

func inFleet(t *testing.T, limits Limits, test func(f fleet)) {
	t.Helper()
	server := miniredis.RunT(t)
	options := limited(limits)
	options.RedisURL = "redis://" + server.Addr()
	synctest.Test(t, func(t *testing.T) {
		server.SetTime(time.Now())
		go func() {
			for clock.Sleep(t.Context(), time.Millisecond) {
				server.SetTime(time.Now())
			}
		}()
		test(fleet{t, server, options})
	})
}

func (f fleet) start() *Grant {
	s, _ := run(f.T, f.options)
	advance(37 * time.Millisecond)
	return grant(f.T, s, keyA)
}

func TestRedisHoldsNoKeyOrAddressAndAllOfItExpires(t *testing.T) {
	inFleet(t, Limits{RatePerSecond: 1, RatePerCaller: 1, MonthlyCap: 100}, func(f fleet) {
		g := f.start()
		admitted(g, visitor, 1)
		mustSpend(f.T, g, 1)
		advance(time.Second)
		if dump := f.redis.Dump(); len(f.redis.Keys()) != 6 || strings.Contains(dump, keyA) || strings.Contains(dump, visitor.String()) {
			f.Errorf("want six entries without key or address:\n%s", dump)
		}
		for _, name := range f.redis.Keys() {
			if f.redis.TTL(name) <= 0 {
				f.Errorf("%s never expires", name)
			}
		}
	})
}

// The sample is from January 2000, where the fake clock starts.
func TestRedisSample(t *testing.T) {
	var sample struct {
		Hashes  map[string]map[string]string
		Strings map[string]string
	}
	if err := json.Unmarshal(readFile(t, "testdata", "redis-v1.json"), &sample); err != nil {
		t.Fatal(err)
	}
	inFleet(t, Limits{MonthlyCap: 1000, RatePerSecond: 10}, func(f fleet) {
		for name, fields := range sample.Hashes {
			for field, value := range fields {
				f.redis.HSet(name, field, value)
			}
		}
		for name, value := range sample.Strings {
			if err := f.redis.Set(name, value); err != nil {
				f.Fatal(err)
			}
		}
		g := f.start()
		admitted(g, visitor, 1)
		wantUsage(f.T, g, 5, 700)
		synctest.Wait()
		if g.Admit(visitor) == nil || g.Reserve(101) == nil || g.Reserve(100) != nil {
			f.Error("the sample's meter or its lease of 200 does not apply")
		}
	})
}
