package dispatch

import (
	"context"
	"log/slog"
	"strings"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/kafka"
)

const success = "success"

// report accounts for a query whose attempts have all ended.
func (s *search) report() {
	var spent auth.USD
	for _, a := range s.attempts {
		spent += a.usd
	}
	if s.denied != nil && s.reserved == 0 && len(s.attempts) == 0 {
		s.query.Grant.Abandon()
		s.d.Refused(&s.query, s.denied)
		return
	}
	if s.query.Contradicted != nil && s.contradicted() {
		s.query.Contradicted()
	}
	s.export()
	s.d.settle(&s.query, s.servedBy().ID, s.winner == nil, s.reserved, spent)
	if !s.fees.IsZero() {
		s.d.floor.Record(s.fees, s.terms.Budget)
	}
	s.exportAttestations()
	s.countAttempts()
	s.d.recent.keep(&s.query, ending{s.err, s.took, s.servedBy().ID, s.attempts, s.winner})
	s.d.opts.Observe(s.round(spent))
}

// export tells Kafka and the log of every receipt.
func (s *search) export() {
	record := s.kafkaRecord()
	s.d.opts.Exporter.Query(record)
	s.d.metrics.fees.Add(record.TotalFeesUSD)
	s.log(record)
}

func (d *Dispatcher) newRecord(q *Query, deployment graph.DeploymentID, took time.Duration) *kafka.Query {
	return &kafka.Query{
		RecordID: d.nextRecordID(), QueryID: q.ID, APIKey: q.Grant.Billed(), User: q.Grant.User(), Result: success,
		Time: q.Received, ResponseTime: took, Cache: string(q.Cache), Deployment: &deployment,
	}
}

// settle counts a query in its key's limits and in usage.
func (d *Dispatcher) settle(q *Query, deployment graph.DeploymentID, failed bool, reserved, spent auth.USD) {
	q.Grant.Settle(reserved, spent)
	if d.opts.Count != nil {
		d.opts.Count(q.Grant, deployment, q.Received, failed, spent)
	}
}

func (s *search) servedBy() *version {
	if s.winner != nil {
		return s.winner.candidate.version
	}
	return s.likely
}

func (s *search) kafkaRecord() *kafka.Query {
	record := s.d.newRecord(&s.query, s.servedBy().ID, s.took)
	record.Subgraph, record.RequestBytes, record.TotalFeesUSD = s.subgraph, len(s.request.Query), s.budget.usd(s.fees)
	record.Attempts = make([]kafka.Attempt, len(s.attempts))
	if s.pinned {
		record.RequestBytes = len(s.request.Body)
	}
	if s.winner != nil {
		record.ResponseBytes = new(len(s.winner.answer.Body))
	} else {
		record.Result = s.err.Message
	}
	for i, a := range s.attempts {
		row := kafka.Attempt{
			Indexer:    a.indexing.Indexer.ID,
			Deployment: a.candidate.version.ID,
			Allocation: a.indexing.Allocation,
			Chain:      a.candidate.version.Chain,
			URL:        a.url(),
			Fee:        a.fee,
		}
		row.Result, row.Errors = a.result()
		if a.ended {
			row.ResponseTime = a.latency
		}
		if s.request.Blocks.Latest && a.dated {
			row.Behind, row.BlocksBehind = a.behind, s.chainOf(a.candidate).Head().Blocks(a.behind)
		}
		record.Attempts[i] = row
	}
	return record
}

// url leaves out an unpaid indexer's URL, which may hold a password.
func (a *attempt) url() string {
	switch to := a.indexing.Indexer; {
	case to.Own:
		return "own:" + to.Name
	case to.Partner:
		return "partner:" + to.Name
	default:
		return to.URL.String()
	}
}

// result returns the attempt's outcome and its GraphQL errors.
func (a *attempt) result() (result, graphQLErrors string) {
	switch {
	case !a.ended || a.answer == nil && a.failure == nil: // only after a panic
		return graph.Exclusion{Reason: graph.ReasonInternal, Detail: "outcome unknown"}.Error(), ""
	case a.failure != nil:
		return a.failure.Error(), strings.Join(a.failure.Errors, "; ")
	default:
		return success, strings.Join(a.answer.Errors, "; ")
	}
}

func (s *search) exportAttestations() {
	now := time.Now()
	for _, a := range s.attempts {
		if a.ended && a.answer != nil && a.answer.Attestation != nil && s.d.opts.Exporter.WantsAttestation(a.candidate.version.ID, a.indexing.Indexer.ID, now) {
			s.d.opts.Exporter.Attestation(&kafka.Attestation{
				Request: a.wording.body, Response: a.answer.Body, Allocation: a.indexing.Allocation, Attestation: *a.answer.Attestation,
			})
		}
	}
}

func (s *search) countAttempts() {
	for _, a := range s.attempts {
		if !a.ended {
			continue
		}
		a.candidate.version.page.Count(a.candidate.id(), a.failure == nil, a.latency)
		if a.failure != nil {
			s.d.metrics.failures.WithLabelValues(string(a.failure.Reason)).Inc()
		}
	}
}

func (s *search) log(record *kafka.Query) {
	ctx := context.Background()
	if log := s.d.opts.AttemptLog; log.Enabled(ctx, slog.LevelInfo) {
		for i, a := range s.attempts {
			row := &record.Attempts[i]
			attrs := append(make([]slog.Attr, 0, 12),
				slog.String("request_id", s.query.ID),
				slog.String("indexer", a.candidate.id().String()),
				slog.String("deployment", a.candidate.version.page.String()),
				slog.String("allocation", row.Allocation.String()),
				slog.String("url", row.URL),
				slog.String("result", row.Result),
				slog.Int64("response_time_ms", row.ResponseTime.Milliseconds()),
				slog.Int64("seconds_behind", int64(row.Behind/time.Second)),
				slog.Float64("fee", row.Fee.GRT()))
			if name := a.candidate.name(); name != "" {
				attrs = append(attrs, slog.String("indexer_name", name))
			}
			if a.ended && a.failure != nil {
				attrs = append(attrs, slog.String("reason", string(a.failure.Reason)), slog.String("indexer_says", a.failure.Message))
			}
			logLine(log, "indexer_request", attrs...)
		}
	}
	var internal time.Duration
	if s.winner != nil {
		internal = s.took - s.winner.latency
	}
	s.d.logQuery(&s.query, record, internal, s.fees)
}

func (d *Dispatcher) logQuery(q *Query, record *kafka.Query, internal time.Duration, fees graph.Wei) {
	if !d.opts.QueryLog.Enabled(context.Background(), slog.LevelInfo) {
		return
	}
	attrs := append(make([]slog.Attr, 0, 11),
		slog.String("request_id", q.ID),
		slog.String("selector", q.Target.Text),
		slog.String("result", record.Result),
		slog.Int64("response_time_ms", record.ResponseTime.Milliseconds()),
		slog.Int64("internal_latency_ms", internal.Milliseconds()),
		slog.Float64("total_fees_grt", fees.GRT()),
		slog.Float64("total_fees_usd", record.TotalFeesUSD),
		slog.String("user_address", record.User))
	if q.Cache != "" {
		attrs = append(attrs, slog.String("cache", string(q.Cache)))
	}
	logLine(d.opts.QueryLog, "client_request", q.Client.appendTo(attrs)...)
}

// logLine spares the look-up of the caller that Logger.Info would make.
func logLine(log *slog.Logger, message string, attrs ...slog.Attr) {
	record := slog.NewRecord(time.Now(), slog.LevelInfo, message, 0)
	record.AddAttrs(attrs...)
	_ = log.Handler().Handle(context.Background(), record)
}

// Refused logs and remembers a query that no indexer was asked for.
func (d *Dispatcher) Refused(q *Query, refusal *Error) {
	took := time.Since(q.Received)
	d.recent.keep(q, ending{err: refusal, took: took, deployment: q.deployment})
	if !d.opts.QueryLog.Enabled(context.Background(), slog.LevelInfo) {
		return
	}
	attrs := append(make([]slog.Attr, 0, 6),
		slog.String("request_id", q.ID),
		slog.String("selector", q.Target.Text),
		slog.String("result", refusal.Message),
		slog.Int64("response_time_ms", took.Milliseconds()))
	logLine(d.opts.QueryLog, "client_request", q.Client.appendTo(attrs)...)
}

func (c ClientIDs) appendTo(attrs []slog.Attr) []slog.Attr {
	if c.RequestID != "" {
		attrs = append(attrs, slog.String("client_request_id", c.RequestID))
	}
	if c.TraceParent != "" {
		attrs = append(attrs, slog.String("traceparent", c.TraceParent))
	}
	return attrs
}
