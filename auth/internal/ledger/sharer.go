package ledger

import (
	"cmp"
	"container/list"
	"context"
	"slices"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/redis/go-redis/v9"

	"graphgateway/internal/lib/redisconn"
)

const (
	exchangeInterval = 100 * time.Millisecond
	// urgentInterval is the least time between two rounds.
	urgentInterval   = 10 * time.Millisecond
	announceInterval = time.Second
	batchSize        = 256
)

// sharer exchanges the ledger's changes with Redis, in rounds. One goroutine owns it.
type sharer struct {
	ledger *Ledger
	redis  redis.UniversalClient

	standing    standing
	announcedAt time.Time
	joinedAt    time.Time
	warnedAt    time.Time
	backlog     []*account // to republish, a batch each round
	outage      error      // why the current round was cut short
}

func newSharer(l *Ledger, redisURL string, metrics promauto.Factory) (*sharer, error) {
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_redis_up", Help: "0 while limits are local because Redis does not answer."}, func() float64 {
		if l.redisDown.Load() {
			return 0
		}
		return 1
	})
	metrics.NewGaugeFunc(prometheus.GaugeOpts{Name: "gw_redis_replicas", Help: "Replicas last seen sharing this Redis."},
		func() float64 { return float64(l.replicas.Load()) })
	client, err := redisconn.Open(redisURL)
	return &sharer{ledger: l, redis: client, standing: standing{places: map[ID]*list.Element{}}}, err
}

func (s *sharer) run(ctx context.Context) {
	defer s.redis.Close()
	// A round is finished even if ctx ends, so that its replies are taken in.
	rounds := context.WithoutCancel(ctx)
	for ctx.Err() == nil {
		s.round(rounds, false)
		time.Sleep(urgentInterval)
		select {
		case <-ctx.Done():
		case <-s.ledger.urgent:
		case <-time.After(exchangeInterval - urgentInterval):
		}
	}
	last, cancel := context.WithTimeout(rounds, redisconn.Timeout)
	defer cancel()
	s.round(last, true)
	if err := cmp.Or(s.outage, s.redis.ZRem(last, replicasKey, uint64(s.ledger.process)).Err()); err != nil {
		s.ledger.log.Warn("stopping without a last report to Redis", "error", err)
	}
}

func (s *sharer) round(ctx context.Context, leaving bool) {
	s.outage = nil
	if s.ledger.redisDown.Load() || time.Since(s.announcedAt) >= announceInterval {
		s.announce(ctx)
	}
	if s.outage == nil {
		s.feedBacklog()
		s.standing.survey(s.ledger)
		s.exchangeAccounts(ctx, s.ledger.unshared.drain(), leaving)
	}
	for meters := range slices.Chunk(s.ledger.unsharedMeters.drain(), batchSize) {
		s.exchangeMeters(ctx, meters)
	}
	// Only now, with leases renewed, do the stricter rules apply again.
	if s.outage == nil && s.ledger.redisDown.Swap(false) {
		s.ledger.log.Info("Redis is back: limits are shared again")
	}
}

func (s *sharer) announce(ctx context.Context) {
	c := presenceCall(s.ledger.process)
	runCalls(ctx, s.redis, c)
	reply, err := c.numbers(2)
	if err != nil {
		s.cutOff(err)
		return
	}
	replicas, unknown := max(1, int64(reply[0])), reply[1] == 1
	s.announcedAt = time.Now()
	if unknown {
		s.joinedAt = s.announcedAt
	}
	// The others may need a moment to list themselves in an emptied Redis.
	if time.Since(s.joinedAt) >= leaseTTL || replicas > s.ledger.replicas.Load() {
		s.ledger.replicas.Store(replicas)
	}
	// Redis is new to us, has lost its data, or may have failed over to an older copy.
	if unknown || (s.ledger.redisDown.Load() && len(s.backlog) == 0) {
		s.backlog = slices.Collect(s.ledger.all)
	}
}

func (s *sharer) cutOff(err error) {
	s.outage = err
	if !s.ledger.redisDown.Swap(true) {
		s.ledger.log.Warn("Redis is unavailable: limits are local until it is back", "error", err)
	}
}

func (s *sharer) feedBacklog() {
	n := min(len(s.backlog), batchSize)
	for _, a := range s.backlog[:n] {
		s.ledger.republish(a)
	}
	if s.backlog = s.backlog[n:]; len(s.backlog) == 0 {
		s.backlog = nil
	}
}

func (s *sharer) exchangeAccounts(ctx context.Context, accounts []*account, leaving bool) {
	var calls []*call
	for _, a := range accounts {
		if s.outage != nil {
			s.ledger.unshared.add(a)
			continue
		}
		request := s.ledger.beginExchange(a, time.Now(), leaving)
		if request == nil {
			continue
		}
		if request.queried {
			s.standing.used(a)
		}
		c := leaseCall(a.id, request)
		calls = append(calls, c)
		c.finish = func() error {
			reply, err := c.leaseReply()
			s.ledger.endExchange(a, request, reply)
			return err
		}
		if len(calls) == batchSize {
			s.exchange(ctx, calls)
			calls = nil
		}
	}
	s.exchange(ctx, calls)
}

// exchangeMeters does not repeat what fails: those queries are soon too old to matter.
func (s *sharer) exchangeMeters(ctx context.Context, meters []*meter) {
	var calls []*call
	for _, m := range meters {
		if costs, since := m.handOver(); s.outage == nil {
			now := time.Now()
			c := meterCall(m.id, costs, now.Sub(since))
			c.finish = func() error {
				microseconds, err := c.result.Int64()
				if err == nil {
					m.adopt(now.Add(time.Duration(microseconds) * time.Microsecond))
				}
				return err
			}
			calls = append(calls, c)
		}
	}
	s.exchange(ctx, calls)
}

func (s *sharer) exchange(ctx context.Context, calls []*call) {
	runCalls(ctx, s.redis, calls...)
	for _, c := range calls {
		switch err := c.finish(); {
		case c.unanswered():
			s.cutOff(err)
		case err != nil && time.Since(s.warnedAt) >= time.Minute:
			s.warnedAt = time.Now()
			s.ledger.log.Warn("Redis refused an exchange: that key's limits are local for now", "error", err)
		}
	}
}
