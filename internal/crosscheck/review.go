package crosscheck

import (
	"log/slog"
	"slices"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/lib/clock"
	"graphgateway/internal/standing"
)

const (
	reviewEvery = 2 * time.Minute
	// A review that clears is repeated after secondReview, and only then counts.
	secondReview = 30 * time.Second
	// A finding lapses if no review has upheld it for so long: because nobody queries the
	// deployment, the budget is spent, or the indexers no longer answer that query.
	lapseAfter = time.Hour
	// reviewIdle spares the reviews of a deployment that has had no query for so long.
	reviewIdle = 10 * time.Minute
)

// file makes a finding of each blamed indexer, or one of the deployment, and keeps the
// evidence of those that are new.
func (a *audit) file(r ruling, h *hearing) {
	var record *evidence.Record
	if r.verdict != standing.NotDeterministic {
		record = a.record(r, h)
	}
	isNew := false
	for _, f := range newFindings(a.deployment, r, h, record) {
		a.mu.Lock()
		if a.ctx.Err() == nil && a.docket.add(f) {
			isNew = true
			reviewer := &audit{Auditor: a.Auditor, deployment: a.deployment, request: a.request, caller: noAccount, need: review}
			a.spawn(func() { reviewer.keepUnderReview(f) })
			a.opts.Log.Warn("indexers' answers differ", slog.String("deployment", a.deployment.String()), slog.String("verdict", string(f.Verdict)),
				slog.Any("blamed", f.Blamed), slog.Uint64("block", f.Block), slog.String("path", f.Path), slog.String("evidence", f.Evidence))
		}
		a.mu.Unlock()
	}
	if isNew && record != nil {
		a.opts.Evidence.Keep(record)
	}
}

func (a *audit) record(r ruling, h *hearing) *evidence.Record {
	record := &evidence.Record{Time: time.Now(), Deployment: a.deployment, Block: h.block, Request: h.probe.Request.Body}
	if deployment := a.opts.Snapshot().Deployment(a.deployment); deployment != nil {
		record.Chain = deployment.Chain
	}
	for _, t := range h.testimonies {
		record.Answers = append(record.Answers, evidence.Answer{
			Indexer: t.Indexer.ID, Allocation: t.Allocation, Body: t.Body, Attestation: t.Attestation, Blamed: slices.Contains(r.blamed, t.Indexer.ID),
		})
	}
	record.Path, _ = h.sides(append(slices.Clip(r.blamed), h.parties()...)[0], r)
	return record
}

// keepUnderReview returns once the finding is cleared, has lapsed or has been replaced.
func (a *audit) keepUnderReview(f *Finding) {
	defer a.docket.remove(f)
	upheld, wait, cleared := time.Now(), reviewEvery, false
	for clock.Sleep(a.ctx, wait) && time.Since(upheld) < lapseAfter && a.docket.holds(f) {
		wait = reviewEvery
		page := a.opts.Book.Peek(a.deployment)
		if f.Verdict == standing.NotDeterministic || page == nil || time.Since(page.UsedAt()) > reviewIdle {
			continue
		}
		switch h := a.rehear(f); {
		case h == nil:
		case upholds(f, h):
			upheld, cleared = time.Now(), false
		case cleared:
			a.opts.Log.Info("audits have cleared a finding", slog.String("deployment", a.deployment.String()), slog.Any("blamed", f.Blamed))
			return
		default:
			wait, cleared = secondReview, true
		}
	}
}

// rehear returns nil unless all that the finding is about have answered.
func (a *audit) rehear(f *Finding) *hearing {
	seated, others := a.bench(f.parties())
	if len(seated) == 0 {
		return nil
	}
	seated = seated.filled(leastJury, others, seated.abreast)
	block, _ := seated.olderBlock()
	// What began at the finding's block does not show before it.
	if _, latest := seated.blocks(); block < f.Block && f.Block <= latest {
		block = f.Block
	}
	h := a.hear(seated, block, true)
	if h == nil || slices.ContainsFunc(seated.ids(), func(id graph.IndexerID) bool { return slices.Contains(f.parties(), id) && h.place(id) < 0 }) {
		return nil
	}
	return h
}

// upholds reports whether the finding's indexers are still in conflict. To blame one of
// a dispute takes an audit of its own, which their next differing answers will start.
func upholds(f *Finding, h *hearing) bool {
	r := h.rule()
	if f.Verdict == standing.Outvoted && r.verdict == standing.Outvoted {
		return slices.Contains(r.blamed, f.Blamed[0])
	}
	return slices.ContainsFunc(h.parties(), func(id graph.IndexerID) bool { return slices.Contains(f.parties(), id) })
}
