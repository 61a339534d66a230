package kafka

import (
	"context"
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"math"
	"slices"
	"sync"
	"time"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
	"graphgateway/kafka/internal/cluster"
)

// TailOptions configures Tail.
type TailOptions struct {
	Settings    Settings
	Environment string
	// Topics are full names, or this package's Topic… names, which get the
	// environment. Empty means all of those, and so never a topic of API keys.
	Topics []string
	Follow bool // wait for new records, and wait out outages
	Out    io.Writer
	Logger *slog.Logger
}

// tailLine is one line of Tail's output.
type tailLine struct {
	Topic     string    `json:"topic"`
	Partition int32     `json:"partition"`
	Offset    int64     `json:"offset"`
	Time      time.Time `json:"time"`
	Key       any       `json:"key,omitempty"`
	Value     any       `json:"value"`
	Error     string    `json:"error,omitempty"` // why Value is raw
}

// Tail prints the topics' committed records from the start, as JSON lines. It
// returns at their end or, with Follow, when ctx ends.
func Tail(ctx context.Context, options TailOptions) error {
	options.Logger = cluster.OrDiscard(options.Logger)
	tailCtx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	var mu sync.Mutex
	out := json.NewEncoder(options.Out)
	out.SetEscapeHTML(false)

	var group sync.WaitGroup
	for topic, kind := range tailedTopics(options) {
		show := func(record Record) {
			line := renderRecord(topic, kind, record)
			mu.Lock()
			defer mu.Unlock()
			if err := out.Encode(line); err != nil {
				stop(err)
			}
		}
		group.Go(func() {
			if err := tailTopic(tailCtx, options, topic, show); err != nil {
				stop(err)
			}
		})
	}
	group.Wait()
	return cluster.UnlessStopped(ctx, context.Cause(tailCtx))
}

// tailedTopics maps each full name to its name without the environment.
func tailedTopics(options TailOptions) map[string]string {
	known := []string{TopicQueries, TopicAttestations, TopicBlocklist, TopicRAVs, TopicClientFees, TopicIndexerFees, TopicIndexerQoS, TopicDisagreements}
	names := options.Topics
	if len(names) == 0 {
		names = known
	}
	topics := map[string]string{}
	for _, name := range names {
		i := slices.IndexFunc(known, func(kind string) bool { return name == kind || name == Topic(kind, options.Environment) })
		if i < 0 {
			topics[name] = ""
		} else {
			topics[Topic(known[i], options.Environment)] = known[i]
		}
	}
	return topics
}

func tailTopic(ctx context.Context, options TailOptions, topic string, show func(Record)) error {
	if options.Follow {
		return Follow(ctx, FollowOptions{Settings: options.Settings, Topic: topic, OnRecord: show, Logger: options.Logger})
	}
	r, err := cluster.NewReader(options.Settings.conn, topic, options.Logger)
	if err != nil {
		return err
	}
	defer r.Close()
	r.Impatient = true
	from, err := r.At(ctx, time.Time{})
	if err != nil {
		return err
	}
	if !r.Exists() && len(options.Topics) > 0 {
		options.Logger.Warn("the topic does not exist", "topic", topic)
	}
	ends, err := r.Ends(ctx)
	if err != nil {
		return err
	}
	r.Seek(from)
	return r.ReadTo(ctx, ends, func(record cluster.Record) { show(Record(record)) })
}

// renderRecord decodes a record for people. kind is the topic's name without the environment.
func renderRecord(topic, kind string, record Record) tailLine {
	line := tailLine{
		Topic: topic, Partition: record.Partition, Offset: record.Offset, Time: record.Time.UTC(),
		Key: renderRaw(record.Key), Value: renderRaw(record.Value),
	}
	message := map[string]proto.Message{
		TopicQueries:       &gatewaypb.ClientQuery{},
		TopicAttestations:  &gatewaypb.Attestation{},
		TopicDisagreements: &gatewaypb.Disagreement{},
		TopicClientFees:    &gatewaypb.ClientFeesHourly{},
		TopicIndexerFees:   &gatewaypb.IndexerFeesHourly{},
		TopicIndexerQoS:    &gatewaypb.IndexerQosHourly{},
	}[kind]
	if kind == TopicBlocklist && utf8.Valid(record.Value) && json.Valid(record.Value) {
		line.Value = json.RawMessage(record.Value)
	}
	if message == nil || record.Value == nil {
		return line
	}
	if len(record.Key) == 8 { // an hour
		line.Key = int64(binary.BigEndian.Uint64(record.Key))
	}
	if err := proto.Unmarshal(record.Value, message); err != nil {
		line.Error = err.Error()
	} else {
		line.Value = renderMessage(message.ProtoReflect())
	}
	return line
}

func renderRaw(data []byte) any {
	switch {
	case data == nil:
		return nil
	case utf8.Valid(data):
		return string(data)
	}
	return "0x" + hex.EncodeToString(data)
}

// renderMessage differs from protojson in spelling ids as the network does, not in base64.
func renderMessage(message protoreflect.Message) map[string]any {
	object := map[string]any{}
	fields := message.Descriptor().Fields()
	for i := range fields.Len() {
		field := fields.Get(i)
		value := message.Get(field)
		switch {
		case field.IsList():
			items := make([]any, value.List().Len())
			for j := range items {
				items[j] = renderValue(field, value.List().Get(j))
			}
			object[field.TextName()] = items
		case message.Has(field) || !field.HasPresence():
			object[field.TextName()] = renderValue(field, value)
		}
	}
	return object
}

func renderValue(field protoreflect.FieldDescriptor, value protoreflect.Value) any {
	switch field.Kind() {
	case protoreflect.MessageKind:
		return renderMessage(value.Message())
	case protoreflect.BytesKind:
		id, name := value.Bytes(), field.Name()
		if len(id) == len(graph.DeploymentID{}) && (name == "deployment" || name == "subgraph_deployment") {
			return graph.DeploymentID(id).String()
		}
		if name == "texts" {
			return renderRaw(id)
		}
		return "0x" + hex.EncodeToString(id)
	case protoreflect.DoubleKind, protoreflect.FloatKind:
		if f := value.Float(); math.IsNaN(f) || math.IsInf(f, 0) {
			return fmt.Sprint(f) // JSON has no such number
		}
	}
	return value.Interface()
}
