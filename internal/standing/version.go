package standing

import (
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
)

// maxTrials is how many unproven versions one query may try.
const maxTrials = 3

// Choice is where a query of a subgraph goes.
type Choice struct {
	// Versions are newest first. All but the last are on trial: they may be fresh, but
	// no answer has shown it yet, so a query that one fails goes on to the next.
	Versions []*discovery.Deployment
	// Likely is the one of them that will probably answer.
	Likely *discovery.Deployment
}

// Prove notes that an answer has shown the deployment to be fresh.
func (p *Page) Prove() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.proven = true
}

// proves reports a fresh own copy. Its probes are real queries, so it needs no client's.
func (v *view) proves() bool {
	if !v.indexing.Indexer.Own {
		return false
	}
	status, _ := v.status()
	return status.Usable() && !v.progress.Block.Time.IsZero()
}

// Choose picks among a subgraph's versions, which are newest first. The Choice is
// empty if none has an indexer.
//
// A proven version stays in use until it lags an older one or its copies have
// failed for good. An outage moves nobody, since the older schema may not fit.
func (b *Book) Choose(snapshot *discovery.Snapshot, ids []graph.DeploymentID, now time.Time) Choice {
	var all []showing
	for _, id := range ids {
		deployment := snapshot.Offered(id)
		if deployment == nil {
			continue
		}
		s := showing{deployment: deployment}
		if len(ids) > 1 {
			s = b.showing(deployment, now)
		}
		if len(all) == 0 && (len(ids) == 1 || s.plainlyFresh()) {
			return Choice{[]*discovery.Deployment{deployment}, deployment}
		}
		all = append(all, s)
	}
	var choice Choice
	for i := range all {
		s, older := &all[i], all[i+1:]
		if !slices.ContainsFunc(older, s.couldYieldTo) || s.proven && s.holds(older) {
			choice.add(s.deployment, true)
			break
		}
		if s.proven {
			b.Peek(s.deployment.ID).disprove()
		} else if s.triable && !s.claim.lags(older) && len(choice.Versions) < maxTrials {
			choice.add(s.deployment, s.promising)
		}
	}
	return choice
}

func (c *Choice) add(version *discovery.Deployment, likely bool) {
	if c.Versions = append(c.Versions, version); likely && c.Likely == nil {
		c.Likely = version
	}
}

// disprove does nothing to nil, a page that has just been pruned.
func (p *Page) disprove() {
	if p != nil {
		p.mu.Lock()
		defer p.mu.Unlock()
		p.proven = false
	}
}

// showing is the most that a version's copies say for it.
type showing struct {
	deployment *discovery.Deployment
	proven     bool
	open       bool // the rules allow some copy
	heard      bool // some copy tells its progress, and is not failing
	triable    bool // some copy may be asked now
	promising  bool // and is heard

	best  lead // of the copies that have not failed; one that is not heard ages
	claim lead // of the triable ones
	last  lead // of all
}

// lead is the least lag among some copies.
type lead struct {
	Progress
	own bool
}

func (l *lead) enter(v *view, aged time.Duration) {
	if behind := v.progress.Behind + aged; v.progress.Known() && (!l.Known() || behind < l.Behind) {
		l.Progress, l.own = v.progress, v.indexing.Indexer.Own
		l.Behind = behind
	}
}

func (b *Book) showing(deployment *discovery.Deployment, now time.Time) showing {
	s := showing{deployment: deployment}
	if page := b.Peek(deployment.ID); page != nil {
		page.mu.Lock()
		s.proven = page.proven
		page.mu.Unlock()
	}
	for v := range b.views(deployment, deployment.Indexings, now) {
		if v.indexing.Barred() {
			continue
		}
		s.open = true
		s.last.enter(&v, 0)
		heard := v.progress.Known() && !v.unheard() && !v.backingOff()
		if v.indexing.Health == discovery.Failed {
			s.heard = true
			continue
		}
		if heard {
			s.heard, s.promising = true, true
			s.best.enter(&v, 0)
		} else {
			s.best.enter(&v, v.silence())
		}
		if heard || v.known == nil || v.known.history.ProbeDue(now) {
			s.triable = true
			s.claim.enter(&v, 0)
		}
	}
	return s
}

// silence is how long a copy has shown no sign of serving.
func (v *view) silence() time.Duration {
	if v.backingOff() {
		return v.known.troubleSince.Age(v.now)
	}
	return v.now.Sub(v.progress.SeenAt)
}

// plainlyFresh needs no comparison with older versions.
func (s *showing) plainlyFresh() bool {
	return s.proven && s.best.Known() && s.best.Behind <= StaleAfter && !s.best.undated()
}

// holds reports whether a proven version stays in use.
func (s *showing) holds(older []showing) bool {
	return s.open && (!s.heard || s.best.Known() && !s.best.lags(older))
}

// couldYieldTo rules out an older version that is no use to anyone.
func (s *showing) couldYieldTo(older showing) bool {
	return older.best.Known() &&
		(!s.last.Known() || older.best.Behind <= s.last.Behind+StaleAfter || older.best.Block.Number >= s.last.Block.Number)
}

// undated is an own indexer's block without a timestamp. Such a copy may have its
// chain to itself, so only another version shows how far it has to go.
func (l *lead) undated() bool { return l.own && l.Block.Time.IsZero() }

// lags compares with other versions, so that a halted chain moves nobody.
func (l *lead) lags(older []showing) bool {
	return l.Known() && slices.ContainsFunc(older, func(s showing) bool {
		other := &s.best
		if !other.Known() || other.Block.Number <= l.Block.Number {
			return false
		}
		return l.Behind-other.Behind > StaleAfter ||
			l.undated() && other.own && other.Head.Span(other.Block.Number-l.Block.Number) > StaleAfter
	})
}
