package monotonic_test

import (
	"context"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/redis/go-redis/v9"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/redistest"
)

// withReplicas runs a test on fake time, in which it can start gateways that share a Redis.
func withReplicas(t *testing.T, server *redistest.Server, options devnet.Options, test func(*testing.T, func() *gatewaytest.Gateway)) {
	synctest.Test(t, func(t *testing.T) {
		network := gatewaytest.Network(t, options)
		dial := func(ctx context.Context, kind, address string) (net.Conn, error) {
			if address == server.Addr() {
				return redistest.Dial(ctx, kind, address)
			}
			return network.Dial(ctx, kind, address)
		}
		test(t, func() *gatewaytest.Gateway {
			return gatewaytest.StartOnPipes(t, network, dial, func(s gatewaytest.Settings) {
				withKeys(s)
				s["redis"] = gatewaytest.Settings{"url": server.URL()}
			})
		})
	})
}

func TestReplicasShareFloors(t *testing.T) {
	server := redistest.Start(t)
	withReplicas(t, server, lagging(0, 4*time.Second, 4*time.Second), func(t *testing.T, start func() *gatewaytest.Gateway) {
		replicas := []*gatewaytest.Gateway{start(), start()}
		// The second replica would always answer from behind.
		replicas[0].Net.Indexers()[0].SetLatency(time.Millisecond)
		twenty := func(key string) (blocks []uint64) {
			for turn := range 20 {
				prefer := replicas[0].Net.Indexers()[turn%2].ID().String()
				blocks = append(blocks, poll(t, replicas[turn%2], append(as(key), "graph-prefer-indexers", prefer)...))
			}
			return blocks
		}
		if plain, monotonic := twenty(plainKey), twenty(devnet.APIKey); stepsBack(plain) != 10 || stepsBack(monotonic) != 0 {
			t.Errorf("a plain key got %v, and a monotonic one %v", plain, monotonic)
		}
	})

	client := redis.NewClient(&redis.Options{Addr: server.Addr()})
	defer client.Close()
	messages, life := client.XRange(t.Context(), "gw:1:floors", "-", "+").Val(), client.TTL(t.Context(), "gw:1:floors").Val()
	if len(messages) == 0 || life <= 0 || life > time.Hour {
		t.Errorf("Redis holds %d messages for %v", len(messages), life)
	}
	for _, message := range messages {
		if text, _ := message.Values["floors"].(string); strings.Contains(text, devnet.APIKey) {
			t.Errorf("the key is in %s", text)
		}
	}
}

func TestLoweredFloorDoesNotComeBack(t *testing.T) {
	withReplicas(t, redistest.Start(t), lagging(0, 0, 0), func(t *testing.T, start func() *gatewaytest.Gateway) {
		first, second := start(), start()
		seen := poll(t, second)
		rewind(first, 5*time.Minute)
		blocks := []uint64{poll(t, first), poll(t, second)}
		late := start() // it reads the old floor, and then the lowering
		if blocks = append(blocks, poll(t, late), poll(t, first)); blocks[0] >= seen || stepsBack(blocks) != 0 {
			t.Errorf("after block %d came %v", seen, blocks)
		}
		wantLowered(t, first, 1)
		wantLowered(t, second, 0)
		wantLowered(t, late, 0)
	})
}
