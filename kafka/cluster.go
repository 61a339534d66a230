package kafka

import (
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/twmb/franz-go/pkg/kadm"
	"github.com/twmb/franz-go/pkg/kerr"
	"github.com/twmb/franz-go/pkg/kgo"
	"github.com/twmb/franz-go/pkg/kmsg"
)

// offsets holds an offset for each partition of a topic; a missing one is 0.
type offsets map[int32]int64

// capped lowers each offset to its limit.
func (o offsets) capped(limits offsets) offsets {
	for partition, offset := range o {
		o[partition] = min(offset, limits[partition])
	}
	return o
}

// topicLayout is a topic's identity and the leader of each partition, -1 for none.
type topicLayout struct {
	id      [16]byte // zero before Kafka 2.8
	leaders map[int32]int32
}

func (l topicLayout) partitions() []int32 { return slices.Sorted(maps.Keys(l.leaders)) }

// describeTopic asks the cluster, not the client's cache.
func describeTopic(ctx context.Context, client *kgo.Client, topic string, create bool) (topicLayout, error) {
	request := kmsg.NewPtrMetadataRequest()
	request.Topics = []kmsg.MetadataRequestTopic{{Topic: &topic}}
	request.AllowAutoTopicCreation = create
	response, err := request.RequestWith(ctx, client)
	if err != nil {
		return topicLayout{}, err
	}
	if len(response.Topics) != 1 {
		return topicLayout{}, errors.New("the broker's answer is not about the topic that was asked for")
	}
	found := response.Topics[0]
	layout := topicLayout{id: found.TopicID, leaders: map[int32]int32{}}
	for _, partition := range found.Partitions {
		layout.leaders[partition.Partition] = partition.Leader
	}
	return layout, kerr.ErrorForCode(found.ErrorCode)
}

// toOffsets takes the result of one of kadm's List…Offsets for one topic.
func toOffsets(listed kadm.ListedOffsets, err error) (offsets, error) {
	if err == nil {
		err = listed.Error()
	}
	found := offsets{}
	listed.Each(func(o kadm.ListedOffset) { found[o.Partition] = o.Offset })
	return found, err
}
