// Package instant holds a time in a third of time.Time's size and without a
// pointer, for records that exist by the hundred thousand.
//
// An Instant follows the monotonic clock where its time did, and means nothing
// outside its process. It covers a century on either side of the process's start.
package instant

import "time"

// Instant is ordered as time is. Zero is never, which is before any other.
type Instant int64

// origin is the Instant of start, far enough from zero for never to be long ago.
const origin = 1 << 62

var start = time.Now()

// Of converts t. The zero time is never.
func Of(t time.Time) Instant {
	if t.IsZero() {
		return 0
	}
	return origin + Instant(t.Sub(start))
}

// Time converts i back, by the wall clock as it stands now.
func (i Instant) Time(now time.Time) time.Time {
	if i == 0 {
		return time.Time{}
	}
	return now.Add(-i.Age(now))
}

// Age returns how long before now i was: decades at least, for never.
func (i Instant) Age(now time.Time) time.Duration { return time.Duration(Of(now) - i) }
