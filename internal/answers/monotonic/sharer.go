package monotonic

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"log/slog"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"github.com/redis/go-redis/v9"

	"graphgateway/graph"
	"graphgateway/internal/lib/redisconn"
)

const (
	// stream carries the version of its layout: each message has one field, a JSON
	// list of sharedFloor. It is a feed, rather than a key for each floor, so that a
	// replica knows a floor before its first query for it.
	stream, field = "gw:1:floors", "floors"
	streamLength  = 1024 // about
	streamLife    = time.Hour
	streamStart   = "0"

	shareEvery      = 100 * time.Millisecond
	floorsPerWrite  = 256
	messagesPerRead = 64
)

type sharedFloor struct {
	Account    string             `json:"account"` // hex
	Deployment graph.DeploymentID `json:"deployment"`
	Block      uint64             `json:"block"`
	RaisedAt   int64              `json:"raised_at_ms"`
	LoweredAt  int64              `json:"lowered_at_ms"`
}

// sharer exchanges a table's changes with other replicas. Only run's goroutine uses it.
type sharer struct {
	floors *table
	client redis.UniversalClient
	log    *slog.Logger
	errors prometheus.Counter

	lastRead string
	failing  bool
}

func newSharer(floors *table, opts Options) *sharer {
	failures := promauto.With(opts.Metrics).NewCounter(prometheus.CounterOpts{
		Name: "gw_monotonic_sharing_errors_total", Help: "Failed exchanges of monotonic keys' floors with Redis, and unreadable messages.",
	})
	return &sharer{floors: floors, client: opts.Redis, log: opts.Logger, errors: failures, lastRead: streamStart}
}

func (s *sharer) run(ctx context.Context) {
	defer s.client.Close()
	tick := time.NewTicker(shareEvery)
	defer tick.Stop()
	// An exchange is seen out, and the last one passes on the last answers' floors.
	for lasting := context.WithoutCancel(ctx); ; {
		last := ctx.Err() != nil
		if s.note(s.exchange(lasting)); last {
			return
		}
		select {
		case <-tick.C:
		case <-ctx.Done():
			if s.failing {
				return
			}
		}
	}
}

// exchange goes on until there is nothing more to send or to read.
func (s *sharer) exchange(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, redisconn.Timeout)
	defer cancel()
	for {
		changed := s.floors.takeUnshared(floorsPerWrite)
		pipe := s.client.Pipeline()
		if len(changed) > 0 {
			pipe.XAdd(ctx, &redis.XAddArgs{Stream: stream, MaxLen: streamLength, Approx: true, Values: []any{field, encode(changed)}})
			pipe.Expire(ctx, stream, streamLife)
		}
		read := pipe.XRead(ctx, &redis.XReadArgs{Streams: []string{stream, s.lastRead}, Count: messagesPerRead, Block: -1})
		if _, err := pipe.Exec(ctx); err != nil && !errors.Is(err, redis.Nil) {
			s.floors.putBack(changed)
			s.lastRead = streamStart // another server's ids may be lower, and reading twice does no harm
			return err
		}
		var messages []redis.XMessage
		if streams := read.Val(); len(streams) > 0 {
			messages = streams[0].Messages
		}
		for _, message := range messages {
			text, _ := message.Values[field].(string)
			if s.lastRead = message.ID; !decode([]byte(text), s.floors.merge) {
				s.errors.Inc()
			}
		}
		if len(changed) < floorsPerWrite && len(messages) < messagesPerRead {
			return nil
		}
	}
}

func (s *sharer) note(err error) {
	if err != nil {
		s.errors.Inc()
	}
	switch {
	case err != nil && !s.failing:
		s.log.Warn("monotonic keys' floors are local to this replica until Redis answers", "error", err)
	case err == nil && s.failing:
		s.log.Info("monotonic keys' floors are shared again")
	}
	s.failing = err != nil
}

func encode(floors map[key]floor) []byte {
	list := make([]sharedFloor, 0, len(floors))
	for k, f := range floors {
		list = append(list, sharedFloor{hex.EncodeToString(k.account[:]), k.deployment, f.block, f.raisedAt, f.loweredAt})
	}
	text, _ := json.Marshal(list) // of strings and numbers
	return text
}

// decode passes on a message's floors, and reports false if it stopped at a malformed one.
func decode(text []byte, each func(key, floor)) bool {
	var list []sharedFloor
	if json.Unmarshal(text, &list) != nil {
		return false
	}
	for _, f := range list {
		account, err := hex.DecodeString(f.Account)
		// The bound leaves room for the lowering that would undo it.
		if err != nil || len(account) != len(key{}.account) || f.LoweredAt > f.RaisedAt || f.RaisedAt > 1<<53 {
			return false
		}
		each(key{[16]byte(account), f.Deployment}, floor{f.Block, f.RaisedAt, f.LoweredAt})
	}
	return true
}
