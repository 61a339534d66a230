package ledger

import (
	"container/list"
	"iter"
	"time"
)

// maxStanding bounds the accounts that keep a lease while idle, and so what they cost Redis.
const maxStanding = 1024

// standing is the accounts that keep a lease without queries, so that a burst
// finds one: those used last, and then any that have a cap. The sharer owns it.
type standing struct {
	order  list.List // of *account, the next to be displaced in front
	places map[ID]*list.Element

	capped     iter.Seq2[ID, USD] // may be nil
	nextSurvey time.Time
}

// Foresee names the accounts that have caps, so that leases can precede their
// first queries. Run goes through capped again and again. Call it before Run.
func (l *Ledger) Foresee(capped iter.Seq2[ID, USD]) {
	if l.sharer != nil {
		l.sharer.standing.capped = capped
	}
}

// used gives an account that has been queried the safest place.
func (s *standing) used(a *account) {
	if place := s.places[a.id]; place != nil {
		s.order.Remove(place)
	} else if s.order.Len() == maxStanding {
		displaced := s.order.Remove(s.order.Front()).(*account)
		delete(s.places, displaced.id)
		displaced.stand(false)
	}
	s.places[a.id] = s.order.PushBack(a)
	a.stand(true)
}

func (a *account) stand(standing bool) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.standing = standing
}

// survey fills the free places, and brings the caps of the taken ones up to date.
func (s *standing) survey(l *Ledger) {
	start := time.Now()
	if s.capped == nil || start.Before(s.nextSurvey) {
		return
	}
	caps, free := map[ID]USD{}, maxStanding-s.order.Len()
	for id, monthlyCap := range s.capped {
		switch other, seen := caps[id]; {
		case seen: // keys of one identity
			caps[id] = min(other, monthlyCap)
		case s.places[id] != nil:
			caps[id] = monthlyCap
		case free > 0:
			caps[id] = monthlyCap
			free--
		}
	}
	for id, monthlyCap := range caps {
		a := l.lock(id, start)
		a.setCap(monthlyCap)
		a.standing = true
		l.share(a)
		a.mu.Unlock()
		if s.places[id] == nil {
			s.places[id] = s.order.PushFront(a)
		}
	}
	// A long list gets a hundredth of the time at most.
	s.nextSurvey = start.Add(max(time.Second, 100*time.Since(start)))
}
