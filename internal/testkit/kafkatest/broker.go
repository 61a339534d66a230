// Package kafkatest gives tests a Kafka broker on loopback that they can stop
// and start: the embedded one, and Apache Kafka too if GATEWAY_TEST_KAFKA is set.
package kafkatest

import (
	"context"
	"errors"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// RealEnv names the variable that holds the absolute path of .ci/kafka.
const RealEnv = "GATEWAY_TEST_KAFKA"

// The login that SASLAddr accepts, by PLAIN, SCRAM-SHA-256 and SCRAM-SHA-512.
const (
	User     = "gateway"
	Password = "gateway-secret"
)

// Patience bounds every wait, generously enough for an overloaded machine.
const Patience = 2 * time.Minute

// Broker is a running cluster of one node. It creates a topic of three
// partitions when a producer asks for one, and stops when its test ends.
type Broker interface {
	Addr() string
	// SASLAddr demands a login. It need not hold the same topics as Addr.
	SASLAddr() string
	// Stop cuts every connection and refuses new ones.
	Stop()
	// Start undoes Stop. The address and the records are the same.
	Start()
}

// Each runs test on the embedded broker and, if RealEnv is set, on Apache Kafka.
func Each(t *testing.T, test func(t *testing.T, broker Broker)) {
	t.Run("embedded", func(t *testing.T) { test(t, NewEmbedded(t)) })
	t.Run("real", func(t *testing.T) {
		script := os.Getenv(RealEnv)
		if script == "" {
			t.Skipf("set %s to the path of .ci/kafka to test against Apache Kafka", RealEnv)
		}
		test(t, newApache(t, script))
	})
}

// Client returns a client that writes each record to the partition it names.
func Client(t testing.TB, broker Broker, options ...kgo.Opt) *kgo.Client {
	t.Helper()
	client, err := kgo.NewClient(append([]kgo.Opt{
		kgo.SeedBrokers(broker.Addr()),
		kgo.AllowAutoTopicCreation(),
		kgo.RecordPartitioner(kgo.ManualPartitioner()),
		kgo.MetadataMinAge(20 * time.Millisecond),
		kgo.UnknownTopicRetries(-1),
		kgo.ProducerLinger(0),
		kgo.DisableClientMetrics(),
	}, options...)...)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(client.Close)
	return client
}

// Context ends with the test, or after Patience.
func Context(t testing.TB) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), Patience)
	t.Cleanup(cancel)
	return ctx
}

// Produce writes records and waits for the broker to acknowledge them.
func Produce(t testing.TB, broker Broker, records ...*kgo.Record) {
	t.Helper()
	if err := Client(t, broker).ProduceSync(Context(t), records...).FirstErr(); err != nil {
		t.Fatal(err)
	}
}

// CreateTopic creates a topic with Kafka's topic settings.
func CreateTopic(t testing.TB, broker Broker, topic string, partitions int32, settings map[string]*string) {
	t.Helper()
	if _, err := kadm.NewClient(Client(t, broker)).CreateTopic(Context(t), partitions, 1, settings, topic); err != nil {
		t.Fatal(err)
	}
}

// RecreateTopic deletes a topic and creates it again, empty. Clients that knew it cannot write to the new one.
func RecreateTopic(t testing.TB, broker Broker, topic string, partitions int32) {
	t.Helper()
	ctx, client := Context(t), Client(t, broker)
	admin := kadm.NewClient(client)
	id := func() [16]byte { // zero if the topic is missing
		request := kmsg.NewPtrMetadataRequest()
		request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
		response, err := request.RequestWith(ctx, client)
		if err != nil {
			t.Fatal(err)
		}
		return response.Topics[0].TopicID
	}
	old := id()
	_, err := admin.DeleteTopic(ctx, topic)
	if err == nil {
		_, err = admin.CreateTopic(ctx, partitions, 1, nil, topic)
	}
	if err != nil && !errors.Is(err, kerr.TopicAlreadyExists) { // its writer may have been quicker
		t.Fatal(err)
	}
	// The controller answers before the broker has heard of it.
	for pace := time.Tick(5 * time.Millisecond); slices.Contains([][16]byte{old, {}}, id()); {
		<-pace
	}
}

// SetTopic changes one of a topic's settings.
func SetTopic(t testing.TB, broker Broker, topic, setting, value string) {
	t.Helper()
	altered, err := kadm.NewClient(Client(t, broker)).AlterTopicConfigs(Context(t), []kadm.AlterConfig{{Name: setting, Value: &value}}, topic)
	if err == nil {
		err = altered[0].Err
	}
	if err != nil {
		t.Fatal(err)
	}
}
