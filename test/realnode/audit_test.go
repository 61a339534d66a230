package realnode

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math"
	"math/big"
	"regexp"
	"time"

	"graphgateway/graph"
	"graphgateway/kafka"
	"graphgateway/tap"
)

// spoolDelay bounds how long an answered query's record is only in memory. It is
// 25 ms on a host that is not busy.
const spoolDelay = 500 * time.Millisecond

// crash is when a replica was killed.
type crash struct {
	port        int
	from, until time.Time
}

// covers reports whether a query ended on that replica during the kill, or a margin before.
func (c crash) covers(o outcome, margin time.Duration) bool {
	return o.port == c.port && o.ended.After(c.from.Add(-margin)) && o.ended.Before(c.until)
}

// tally is what the clients saw and the gateways reported.
type tally struct {
	answered int
	cut      int // by the kill
	unsaved  int // answered just before the kill, and not reported

	reported graph.Wei // all fees in Kafka
	refused  graph.Wei // those of gateway check that the indexer did not take
	lost     graph.Wei // the fees of the unsaved
	inDoubt  uint64    // how many of the cut are not reported, though their receipts may have been sent
}

// audit holds the load until every party's figures agree, and returns the indexer's.
func (l *loop) audit(step string) (b books) {
	l.t.Helper()
	defer l.load.pause()()
	var seen tally
	var paid, debt, owed graph.Wei
	Eventually(l.t, patience, func() (err error) {
		b, paid = l.indexer.books(l.t), l.chain.GRTOf(l.t, l.chain.indexer)
		if seen, err = l.tally(); err != nil {
			return fmt.Errorf("once %s: %w", step, err)
		}
		owed = b.aggregated().Add(b.Unaggregated).Sub(paid)
		// The manager knows of an unreported receipt only through a RAV.
		debt = seen.reported.Sub(paid).Max(b.aggregated().Sub(paid))
		if err := errors.Join(
			seen.explains(b.Stored),
			same("the sum of RAVs and unaggregated receipts", b.aggregated().Add(b.Unaggregated), b.Stored),
			l.tokensAddUp(paid),
			near(l.indexer.metrics, 1e18, owed, "tap_pending_rav_grt_total", "tap_sender_fee_tracker_grt_total"),
			near(l.indexer.metrics, 1e18, l.chain.balance(), "tap_sender_escrow_balance_grt_total"),
			near(l.manager.metrics, 1, debt, "escrow_total_debt_grt"),
		); err != nil {
			return fmt.Errorf("once %s: %w", step, err)
		}
		return same("the debt in the manager's plan", l.plannedDebt(), debt)
	})
	l.t.Logf("%s: %d queries answered (%d not reported) and %d cut; %d receipts and %d RAVs stored. In wei:\n"+
		"stored %s = reported %s - refused %s + unreported %s\nin RAVs %s, collected %s, in escrow %s\npending for tap-agent %s, the manager's debt %s",
		step, seen.answered, seen.unsaved, seen.cut, b.Receipts, b.Signed,
		b.Stored, seen.reported, seen.refused, b.Stored.Add(seen.refused).Sub(seen.reported), b.aggregated(), paid, l.chain.balance(), owed, debt)
	return b
}

// tally matches each query with its record. Only the kill excuses a failed query or a missing record.
func (l *loop) tally() (sums tally, err error) {
	fees := map[string]graph.Wei{}
	for _, record := range l.records(kafka.TopicQueries) {
		query, _, err := kafka.DecodeQuery(record)
		l.must(err)
		for _, attempt := range query.Attempts {
			sums.reported = sums.reported.Add(attempt.Fee)
			if query.User != "check" {
				fees[query.QueryID] = fees[query.QueryID].Add(attempt.Fee)
			} else if attempt.Result != "success" {
				sums.refused = sums.refused.Add(attempt.Fee)
			}
		}
	}
	for _, o := range l.load.ended() {
		fee, reported := fees[o.id]
		delete(fees, o.id)
		if o.refusal != nil || o.err != nil && !l.crash.covers(o, 0) {
			l.t.Fatalf("%s was lost: %v", o.id, errors.Join(o.refusal, o.err))
		}
		if o.err != nil {
			if sums.cut++; !reported {
				sums.inDoubt++
			}
			continue
		}
		if sums.answered++; !reported && l.crash.covers(o, spoolDelay) {
			sums.unsaved++
			sums.lost = sums.lost.Add(o.fee())
		} else if err := same("the reported fee of "+o.id, fee, o.fee()); err != nil {
			return sums, err
		}
	}
	return sums, same("the count of records that are of no query", len(fees), 0)
}

// explains checks the sum of the indexer's receipts. Of the queries in doubt it
// has at least the one that was held back.
func (t tally) explains(stored graph.Wei) error {
	known := t.reported.Sub(t.refused).Add(t.lost)
	for arrived := min(1, t.inDoubt); arrived <= t.inDoubt; arrived++ {
		if stored == known.Add(graph.NewWei(priceWei).Mul(arrived)) {
			return nil
		}
	}
	return fmt.Errorf("the indexer has stored %s wei, but the gateways sent %s and up to %d more receipts", stored, known, t.inDoubt)
}

// tokensAddUp checks that what left the payer is in escrow or with the indexer.
func (l *loop) tokensAddUp(paid graph.Wei) error {
	var deposited graph.Wei
	for _, amount := range l.chain.deposits() {
		deposited = deposited.Add(amount)
	}
	return errors.Join(
		same("the payer's GRT", l.chain.GRTOf(l.t, l.chain.payer.Account()), payerGRT.Sub(deposited)),
		same("the escrow contract's GRT", l.chain.GRTOf(l.t, l.chain.Escrow), deposited.Sub(paid)),
		same("the escrow account", l.chain.balance(), deposited.Sub(paid)))
}

// near compares a sum of gauges with an amount, as closely as their floats allow.
func near(port int, unitsPerGRT float64, want graph.Wei, gauges ...string) error {
	metrics, err := scrape(port)
	var sum float64
	for _, name := range gauges {
		sum += metrics[name] / unitsPerGRT
	}
	if err == nil && math.Abs(sum-want.GRT()) > 1e-14 {
		return fmt.Errorf("%v is %v GRT, want %s wei", gauges, sum, want)
	}
	return err
}

// plannedDebt returns the exact debt that gateway escrow --dry-run prints.
func (l *loop) plannedDebt() graph.Wei {
	l.t.Helper()
	dryRun := *l.manager
	l.start(&dryRun, "--dry-run")
	err := dryRun.Wait(l.t)
	row := regexp.MustCompile(`total GRT +([\d.]+)`).FindStringSubmatch(dryRun.Log())
	if err != nil || row == nil {
		l.t.Fatalf("the dry run ended with %v:\n%s", err, dryRun.Log())
	}
	debt, _ := new(big.Rat).SetString(row[1] + "e18") // the pattern is of a number
	return graph.WeiFromBig(debt.Num())
}

// ravsPublished checks that Kafka's greatest RAVs are tap-agent's.
func (l *loop) ravsPublished(b books) error {
	got, want := map[tap.CollectionID]graph.Wei{}, map[tap.CollectionID]graph.Wei{}
	for _, record := range l.records(kafka.TopicRAVs) {
		rav, err := kafka.DecodeRAV(record)
		l.must(err)
		id := tap.CollectionID(rav.Collection)
		got[id] = got[id].Max(rav.Value)
	}
	for _, rav := range b.RAVs {
		want[tap.CollectionOf(rav.Allocation)] = rav.Value
	}
	if !maps.Equal(got, want) {
		return fmt.Errorf("the RAVs in Kafka are %v, want %v", got, want)
	}
	return nil
}

// records reads a topic to its end.
func (l *loop) records(topic string) (all []kafka.Record) {
	l.t.Helper()
	broker, _, err := kafka.ParseSettings(map[string]string{"bootstrap.servers": l.broker.Addr()})
	l.must(err)
	ctx, done := context.WithTimeout(l.t.Context(), patience)
	defer done()
	l.must(kafka.Follow(ctx, kafka.FollowOptions{
		Settings: broker, Topic: topic, OnCaughtUp: done, OnRecord: func(record kafka.Record) { all = append(all, record) },
	}))
	return all
}
