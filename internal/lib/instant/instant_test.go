package instant_test

import (
	"testing"
	"time"

	"graphgateway/internal/lib/instant"
)

func TestTimesKeepTheirOrderAndDistance(t *testing.T) {
	const year = 365 * 24 * time.Hour
	now := time.Now()
	previous := instant.Of(time.Time{})
	if previous != 0 || !previous.Time(now).IsZero() || previous.Age(now.Add(-100*year)) < 20*year {
		t.Errorf("never is %d, at %v", previous, previous.Time(now))
	}
	for _, age := range []time.Duration{100 * year, time.Second, 1, 0, -1, -100 * year} {
		at := instant.Of(now.Add(-age))
		if at <= previous || at.Age(now) != age || !at.Time(now).Equal(now.Add(-age)) {
			t.Errorf("%v ago came back as %v ago, at %v", age, at.Age(now), at.Time(now))
		}
		previous = at
	}
}
