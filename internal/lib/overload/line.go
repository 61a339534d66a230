package overload

import (
	"container/list"
	"time"
)

const (
	// Shedding starts once someone has waited for patience in a line that is not shrinking.
	// While most requests admitted from it are still running, it may be a burst of slow
	// ones, which costs its time only once, and gets burstPatience.
	patience, burstPatience = 100 * time.Millisecond, 2 * time.Second
	// A line is shrinking while it stays under its peak, of which so much is left after a round.
	peakDecay = 0.998
)

// line holds the requests that wait for a round. The zero value is empty.
type line struct {
	length  int
	callers map[string]*caller
	turns   list.List // of *caller

	// Since the line formed.
	admitted, finishedBefore int64
	peak                     float64

	shedAt time.Time
	share  int // the most that one caller may have waiting while shedding
}

type caller struct {
	name    string
	waiting []waiter // oldest first, never empty
}

// overdue looks a round ahead, unless the caller has only one request waiting.
func (c *caller) overdue(now time.Time) bool {
	if len(c.waiting) > 1 {
		now = now.Add(roundTime)
	}
	return len(c.waiting) > 0 && now.Sub(c.waiting[0].since) > patience
}

type waiter struct {
	since   time.Time
	verdict chan bool
}

func (l *line) shedding(now time.Time) bool { return now.Sub(l.shedAt) < calmAfter }

// join returns where a request's verdict will come, or nil if it is shed at once.
func (l *line) join(name string, finished int64, now time.Time) <-chan bool {
	if l.length == 0 {
		l.callers, l.admitted, l.finishedBefore, l.peak = map[string]*caller{}, 0, finished, 0
	}
	c := l.callers[name]
	switch {
	case c == nil:
		c = &caller{name: name}
		l.callers[name] = c
		l.turns.PushFront(c) // the others have had a turn, or sent more than it took
	case len(c.waiting) >= l.share && l.shedding(now):
		l.shedAt = now
		return nil
	}
	verdict := make(chan bool, 1)
	c.waiting = append(c.waiting, waiter{now, verdict})
	l.length++
	return verdict
}

// answer gives a caller's oldest request its verdict, and reports whether more wait.
func (l *line) answer(turn *list.Element, admitted bool) (more bool) {
	c := callerAt(turn)
	c.waiting[0].verdict <- admitted
	c.waiting = c.waiting[1:]
	if l.length--; len(c.waiting) == 0 {
		delete(l.callers, c.name)
		l.turns.Remove(turn)
	}
	return len(c.waiting) > 0
}

func callerAt(turn *list.Element) *caller {
	c, _ := turn.Value.(*caller)
	return c
}

// admit lets in up to room requests, one of each caller in turn, and returns how many.
func (l *line) admit(room int) (admitted int) {
	for ; admitted < room && l.length > 0; admitted++ {
		if turn := l.turns.Front(); l.answer(turn, true) {
			l.turns.MoveToBack(turn)
		}
	}
	l.admitted += int64(admitted)
	return admitted
}

// review sheds, under overload, what a caller has beyond a round's room, and what has waited too long.
func (l *line) review(room int, finished int64, now time.Time) {
	if l.share = room; !l.shedding(now) && !l.overloaded(finished, now) {
		return
	}
	for turn := l.turns.Front(); turn != nil; {
		c, next := callerAt(turn), turn.Next()
		for len(c.waiting) > room || c.overdue(now) {
			l.answer(turn, false)
			l.shedAt = now
		}
		turn = next
	}
}

func (l *line) overloaded(finished int64, now time.Time) bool {
	if l.peak *= peakDecay; float64(l.length) < l.peak {
		return false
	}
	l.peak = float64(l.length)
	limit := patience
	if 2*(finished-l.finishedBefore) < l.admitted {
		limit = burstPatience
	}
	for _, c := range l.callers {
		if now.Sub(c.waiting[0].since) > limit {
			return true
		}
	}
	return false
}
