package payments

import (
	"context"
	"log/slog"
	"time"

	"golang.org/x/time/rate"

	"graphgateway/kafka"
	"graphgateway/tap"
	"graphgateway/tap/escrow"
)

// records implements escrow.Records on Kafka.
type records struct {
	settings    kafka.Settings
	environment string
	log         *slog.Logger
	fees, ravs  *heartbeat
}

func (r records) FollowFees(ctx context.Context, since time.Time, deliver func(escrow.Fee), caughtUp func()) error {
	return kafka.FollowFees(ctx, kafka.FeesOptions{
		Settings: r.settings, Environment: r.environment, Since: since, OnCaughtUp: caughtUp, OnCurrent: r.fees.beat, Logger: r.log,
		OnFee: func(fee kafka.Fee) {
			deliver(escrow.Fee{Signer: fee.Signer, Indexer: fee.Indexer, Value: fee.Value, Time: fee.Time})
		},
	})
}

func (r records) FollowRAVs(ctx context.Context, deliver func(escrow.RAV), caughtUp func()) error {
	skipped := rate.Sometimes{Interval: time.Minute} // an old topic is full of TAP v1
	return kafka.Follow(ctx, kafka.FollowOptions{
		Settings: r.settings, Topic: kafka.Topic(kafka.TopicRAVs, r.environment), OnCaughtUp: caughtUp, OnCurrent: r.ravs.beat, Logger: r.log,
		OnRecord: func(record kafka.Record) {
			rav, err := kafka.DecodeRAV(record)
			if err != nil {
				skipped.Do(func() {
					r.log.Warn("skipping RAV records such as this", "partition", record.Partition, "offset", record.Offset, "error", err)
				})
				return
			}
			deliver(escrow.RAV{Address: rav.Address, Collection: tap.CollectionID(rav.Collection), Value: rav.Value, Time: record.Time})
		},
	})
}
