package devnet

import (
	"fmt"
	"net"

	"github.com/twmb/franz-go/pkg/kfake"

	"graphgateway/internal/devnet/ports"
)

const (
	retentionBytes = "33554432" // 32 MiB of each partition
	segmentBytes   = "4194304"
)

// broker is an embedded Kafka that keeps its records in memory.
type broker struct {
	port    *ports.Port
	cluster *kfake.Cluster
}

func (n *Network) startBroker() error {
	if n.options.InMemory || n.options.NoKafka || n.options.KafkaAddr != "" {
		return nil
	}
	port, err := n.listen(portKafka)
	if err != nil {
		return err
	}
	cluster, err := kfake.NewCluster(
		kfake.NumBrokers(1),
		kfake.ListenFn(func(string, string) (net.Listener, error) { return port, nil }),
		kfake.AllowAutoTopicCreation(),
		kfake.DefaultNumPartitions(1),
		kfake.BrokerConfigs(map[string]string{
			"log.retention.bytes": retentionBytes, "log.segment.bytes": segmentBytes, "log.retention.ms": "-1", "log.cleaner.backoff.ms": "1000",
		}),
	)
	if err != nil {
		return fmt.Errorf("start Kafka: %w", err)
	}
	n.broker = &broker{port, cluster}
	for _, topic := range []string{"queries", "attestations", "disagreements", "blocklist", "ravs", "client_fees_hourly", "indexer_fees_hourly", "indexer_qos_hourly"} {
		// kfake cleans up only while some topic has a retention of its own.
		if err := cluster.CreateTopic("gateway_"+topic, 1, map[string]string{"retention.bytes": retentionBytes}); err != nil {
			return fmt.Errorf("create Kafka topic: %w", err)
		}
	}
	return nil
}

// KafkaAddr returns the broker's host and port, or "" if there is none.
func (n *Network) KafkaAddr() string {
	if n.broker == nil {
		return n.options.KafkaAddr
	}
	return n.broker.port.Addr().String()
}

// SetKafkaDown makes the embedded broker cut and refuse connections, or come
// back on the same port with its records. It panics if there is no such broker.
func (n *Network) SetKafkaDown(down bool) { n.switchPort(n.broker.port, !down) }
