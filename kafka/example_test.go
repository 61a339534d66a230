package kafka_test

import (
	"context"
	"fmt"
	"log"

	"github.com/twmb/franz-go/pkg/kfake"

	"graphgateway/graph"
	"graphgateway/kafka"
)

// A gateway exports a query, and a reader finds the fee that its indexer is owed.
func Example() {
	broker := kfake.MustCluster(kfake.AllowAutoTopicCreation()) // in place of a real one
	defer broker.Close()
	settings, _, err := kafka.ParseSettings(map[string]string{"bootstrap.servers": broker.ListenAddrs()[0]})
	if err != nil {
		log.Panic(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	defer stop()

	exporter, err := kafka.NewExporter(kafka.ExporterOptions{Settings: settings})
	if err != nil {
		log.Panic(err)
	}
	exporter.Query(&kafka.Query{Result: "success", Attempts: []kafka.Attempt{{Indexer: graph.IndexerID{19: 1}, Fee: graph.NewWei(40)}}})
	if err := exporter.Close(ctx); err != nil {
		log.Panic(err)
	}

	show := func(fee kafka.Fee) { fmt.Println(fee.Value, "wei to", fee.Indexer) }
	if err := kafka.FollowFees(ctx, kafka.FeesOptions{Settings: settings, OnFee: show, OnCaughtUp: stop}); err != nil {
		log.Panic(err)
	}
	// Output: 40 wei to 0x0000000000000000000000000000000000000001
}
