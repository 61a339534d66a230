package auth

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/time/rate"
	"google.golang.org/protobuf/proto"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/pb/keyspb"
)

const (
	// bootstrapMaxAge is how old the last republication of all keys may be.
	bootstrapMaxAge = 24 * time.Hour
	// bootstrapQuiet is the silence after which a republication counts as complete.
	bootstrapQuiet = 2 * time.Second
	// bootstrapPatience bounds a request for one, and the wait for its records.
	bootstrapPatience = 30 * time.Second
)

// topicKeys folds the key topic's records into a table.
type topicKeys struct {
	table *keyTable
	ids   map[int32]topicIdentity // only apply uses it

	bootstrapTime atomic.Int64 // of the newest bootstrap record, in Unix milliseconds
	bootstraps    atomic.Int64 // how many have been read
}

// topicIdentity is the last record applied for an id. It outlives a deletion,
// so that an older record from another partition cannot revive the key.
type topicIdentity struct {
	key       digest
	partition int32
	unixMilli int64
}

func newTopicKeys() *topicKeys {
	return &topicKeys{table: new(keyTable), ids: map[int32]topicIdentity{}}
}

func (t *topicKeys) apply(record TopicRecord) error {
	if len(record.Value) == 0 {
		return nil // a tombstone for the broker's compaction
	}
	var event keyspb.KeyEvent
	if proto.Unmarshal(record.Value, &event) != nil {
		return errors.New("it is not a key event")
	}
	at := record.Time.UnixMilli()
	if event.EventType == keyspb.EventType_BOOTSTRAP {
		t.bootstrapTime.Store(max(t.bootstrapTime.Load(), at))
		defer t.bootstraps.Add(1)
	}
	last, known := t.ids[event.Id]
	if known && last.partition != record.Partition && at < last.unixMilli {
		return nil
	}
	account := identityDigest(strconv.Itoa(int(event.Id)))
	var key digest // stays zero if the id is left without a key
	var err error
	if event.EventType != keyspb.EventType_DELETED {
		key, err = t.put(&event)
	}
	if old := t.table.get(last.key); old != nil && last.key != key && old.account == account {
		t.table.remove(last.key)
	}
	t.ids[event.Id] = topicIdentity{key, record.Partition, at}
	return err
}

func (t *topicKeys) put(event *keyspb.KeyEvent) (digest, error) {
	key, ok := keyDigest(event.Key)
	if !ok {
		return digest{}, fmt.Errorf("the key of id %d is not 32 hex digits", event.Id)
	}
	r := rules{domains: event.Domains}
	r.status, _ = ParseStatus(event.QueryStatus.String()) // an unknown status is not active
	r.restrictTo(event.Subgraphs, nil, nil)
	e := entry{key: key, user: event.UserAddress, rules: r.compact()}
	e.identify(strconv.Itoa(int(event.Id)), "")
	t.table.put(e)
	return key, nil
}

// read applies records until ctx ends, and reports those it cannot use.
func (t *topicKeys) read(ctx context.Context, options *Options, bad func(error), caughtUp func()) error {
	err := options.Topic(ctx, func(record TopicRecord) {
		if err := t.apply(record); err != nil {
			bad(err)
		}
	}, sync.OnceFunc(caughtUp))
	switch {
	case ctx.Err() != nil:
		return nil //nolint:nilerr // stopping on request is not a failure
	case err == nil:
		return errors.New("key topic: its reader stopped")
	default:
		return fmt.Errorf("key topic: %w", err)
	}
}

// followTopic serves no key before the topic has been read to its end, since
// that would revive deleted ones.
func (s *Service) followTopic(ctx context.Context) error {
	keys, caughtUp := newTopicKeys(), make(chan struct{})
	warning := rate.Sometimes{Interval: time.Minute}
	bad := func(err error) {
		s.badRecords.Inc()
		warning.Do(func() { s.log.Warn("record on the key topic ignored", "error", err) })
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error { return keys.read(ctx, &s.options, bad, func() { close(caughtUp) }) })
	select {
	case <-ctx.Done():
	case <-caughtUp:
		s.bootstrap(ctx, keys)
		if ctx.Err() == nil {
			s.keys.Store(keys.table)
			s.log.Info("API keys loaded", "keys", keys.table.size.Load())
		}
	}
	return group.Wait()
}

// bootstrap has all keys republished if that is due, and waits for a republication under way.
func (s *Service) bootstrap(ctx context.Context, keys *topicKeys) {
	age := func() time.Duration { return time.Since(time.UnixMilli(keys.bootstrapTime.Load())) }
	if age() < bootstrapQuiet {
		keys.awaitBootstrap(ctx, 0)
		return
	}
	for wait := time.Second; s.options.BootstrapURL != nil && age() > bootstrapMaxAge; wait = min(2*wait, time.Minute) {
		before := keys.bootstraps.Load()
		err := s.requestBootstrap(ctx)
		if err == nil {
			keys.awaitBootstrap(ctx, before)
			return
		}
		if ctx.Err() != nil {
			return
		}
		s.sourceErrors.Inc()
		s.log.Error("could not have the API keys republished", "error", err)
		if keys.table.size.Load() > 0 {
			s.keys.Store(keys.table) // the topic's keys are better than none
		}
		if !clock.Sleep(ctx, wait) {
			return
		}
	}
}

func (s *Service) requestBootstrap(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, bootstrapPatience)
	defer cancel()
	response, err := s.options.ask(ctx, http.MethodPost, s.options.BootstrapURL, s.options.BootstrapToken, "")
	if err != nil {
		return err
	}
	return response.Body.Close()
}

// awaitBootstrap waits until more than before bootstrap records have come, and no more follow.
func (t *topicKeys) awaitBootstrap(ctx context.Context, before int64) {
	ctx, cancel := context.WithTimeout(ctx, bootstrapPatience)
	defer cancel()
	for {
		seen := t.bootstraps.Load()
		if !clock.Sleep(ctx, bootstrapQuiet) || (seen > before && seen == t.bootstraps.Load()) {
			return
		}
	}
}
