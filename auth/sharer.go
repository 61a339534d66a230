package auth

import (
	"cmp"
	"context"
	"log/slog"
	"slices"
	"time"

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
	ledger *ledger
	redis  *redisStore
	log    *slog.Logger

	announcedAt time.Time
	joinedAt    time.Time
	warnedAt    time.Time
	backlog     []*account // to republish, a batch each round
	outage      error      // why the current round was cut short
}

func (s *sharer) run(ctx context.Context) {
	defer s.redis.client.Close()
	// A round is finished even if ctx ends, so that its replies are taken in.
	rounds := context.WithoutCancel(ctx)
	for ctx.Err() == nil {
		s.round(rounds, false)
		pause(ctx, urgentInterval)
		select {
		case <-ctx.Done():
		case <-s.ledger.urgent:
		case <-time.After(exchangeInterval - urgentInterval):
		}
	}
	last, cancel := context.WithTimeout(rounds, redisconn.Timeout)
	defer cancel()
	s.round(last, true)
	if err := cmp.Or(s.outage, s.redis.withdraw(last, s.ledger.process)); err != nil {
		s.log.Warn("stopping without a last report to Redis", "error", err)
	}
}

func (s *sharer) round(ctx context.Context, leaving bool) {
	s.outage = nil
	if s.ledger.redisDown.Load() || time.Since(s.announcedAt) >= announceInterval {
		s.announce(ctx)
	}
	if s.outage == nil {
		s.feedBacklog()
		for accounts := range slices.Chunk(s.ledger.unshared.drain(), batchSize) {
			s.exchangeAccounts(ctx, accounts, leaving)
		}
	}
	for meters := range slices.Chunk(s.ledger.unsharedMeters.drain(), batchSize) {
		s.exchangeMeters(ctx, meters)
	}
	// Only now, with leases renewed, do the stricter rules apply again.
	if s.outage == nil && s.ledger.redisDown.Swap(false) {
		s.log.Info("Redis is back: limits are shared again")
	}
}

func (s *sharer) announce(ctx context.Context) {
	replicas, unknown, err := s.redis.announce(ctx, s.ledger.process)
	if err != nil {
		s.cutOff(err)
		return
	}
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
		s.log.Warn("Redis is unavailable: limits are local until it is back", "error", err)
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
	var finish []func() error
	for _, a := range accounts {
		if s.outage != nil {
			s.ledger.unshared.add(a)
			continue
		}
		request := s.ledger.beginExchange(a, time.Now(), leaving)
		if request == nil {
			continue
		}
		c := s.redis.leaseCall(a.id, request)
		calls = append(calls, c)
		finish = append(finish, func() error {
			reply, err := c.leaseReply()
			s.ledger.endExchange(a, request, reply)
			return err
		})
	}
	s.exchange(ctx, calls, finish)
}

// exchangeMeters does not repeat what fails: those queries are soon too old to matter.
func (s *sharer) exchangeMeters(ctx context.Context, meters []*meter) {
	var calls []*call
	var finish []func() error
	for _, m := range meters {
		costs, since := m.handOver()
		if s.outage != nil {
			continue
		}
		now := time.Now()
		c := s.redis.meterCall(m.id, costs, now.Sub(since))
		calls = append(calls, c)
		finish = append(finish, func() error {
			ahead, err := c.meterReply()
			if err == nil {
				m.adopt(now.Add(ahead))
			}
			return err
		})
	}
	s.exchange(ctx, calls, finish)
}

func (s *sharer) exchange(ctx context.Context, calls []*call, finish []func() error) {
	s.redis.run(ctx, calls)
	for i, c := range calls {
		switch err := finish[i](); {
		case c.unanswered():
			s.cutOff(err)
		case err != nil && time.Since(s.warnedAt) >= time.Minute:
			s.warnedAt = time.Now()
			s.log.Warn("Redis refused an exchange: that key's limits are local for now", "error", err)
		}
	}
}
