package kafka

import (
	"encoding/binary"
	"encoding/hex"
	"encoding/json"
	"fmt"
	"math"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"

	"graphgateway/graph"
	"graphgateway/internal/pb/gatewaypb"
)

// renderRecord decodes a record for people. kind is the topic's name without the environment.
func renderRecord(topic, kind string, record Record) tailLine {
	line := tailLine{
		Topic: topic, Partition: record.Partition, Offset: record.Offset, Time: record.Time.UTC(),
		Key: renderRaw(record.Key), Value: renderRaw(record.Value),
	}
	var message proto.Message
	switch kind {
	case TopicQueries:
		message = &gatewaypb.ClientQuery{}
	case TopicAttestations:
		message = &gatewaypb.Attestation{}
	case TopicClientFees:
		message = &gatewaypb.ClientFeesHourly{}
	case TopicIndexerFees:
		message = &gatewaypb.IndexerFeesHourly{}
	case TopicIndexerQoS:
		message = &gatewaypb.IndexerQosHourly{}
	case TopicBlocklist:
		if utf8.Valid(record.Value) && json.Valid(record.Value) {
			line.Value = json.RawMessage(record.Value)
		}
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
		return "0x" + hex.EncodeToString(id)
	case protoreflect.DoubleKind, protoreflect.FloatKind:
		if f := value.Float(); math.IsNaN(f) || math.IsInf(f, 0) {
			return fmt.Sprint(f) // JSON has no such number
		}
	}
	return value.Interface()
}
