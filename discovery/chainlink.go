package discovery

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/big"
	"strings"
	"time"

	"github.com/ethereum/go-ethereum/accounts/abi"
	"github.com/ethereum/go-ethereum/common/hexutil"
	"github.com/ethereum/go-ethereum/rpc"
)

const (
	// grtUSDFeed is Chainlink's GRT/USD feed on Arbitrum One.
	grtUSDFeed = "0x0F38D86FceF4955B705F35c9e41d1A16e0637c73"
	// maxPriceAge leaves room for a feed that is updated daily while the price is calm.
	maxPriceAge = 26 * time.Hour

	feedABI = `[
		{"type":"function","name":"decimals","outputs":[{"type":"uint8"}]},
		{"type":"function","name":"latestRoundData","outputs":[{"name":"roundId","type":"uint80"},
			{"name":"answer","type":"int256"},{"name":"startedAt","type":"uint256"},
			{"name":"updatedAt","type":"uint256"},{"name":"answeredInRound","type":"uint80"}]}]`
)

// quote is a rate, and the time at which the feed set it.
type quote struct {
	GRTPerUSD float64   `json:"grt_per_usd"`
	UpdatedAt time.Time `json:"updated_at"`
}

func validRate(rate float64) bool { return rate > 0 && !math.IsInf(rate, 0) }

// readFeed returns the feed's latest price, if it is positive and recent.
func readFeed(ctx context.Context, node peer) (quote, error) {
	ctx, cancel := context.WithTimeout(ctx, requestTimeout)
	defer cancel()
	client, err := rpc.DialOptions(ctx, node.url.String(), rpc.WithHTTPClient(node.client))
	if err != nil {
		return quote{}, err
	}
	defer client.Close()
	var decimals uint8
	if err := callFeed(ctx, client, "decimals", &decimals); err != nil {
		return quote{}, fmt.Errorf("decimals(): %w", err)
	}
	var round struct {
		RoundID                                       *big.Int `abi:"roundId"`
		Answer, StartedAt, UpdatedAt, AnsweredInRound *big.Int
	}
	if err := callFeed(ctx, client, "latestRoundData", &round); err != nil {
		return quote{}, fmt.Errorf("latestRoundData(): %w", err)
	}
	answer, _ := round.Answer.Float64()
	rate := math.Pow10(int(decimals)) / answer
	if !validRate(rate) {
		return quote{}, fmt.Errorf("the feed's price is %v", round.Answer)
	}
	updated := time.Unix(round.UpdatedAt.Int64(), 0).UTC()
	if !round.UpdatedAt.IsInt64() || time.Until(updated) > time.Hour {
		return quote{}, errors.New("the feed's price is dated in the future")
	}
	if time.Since(updated) > maxPriceAge {
		return quote{}, fmt.Errorf("the feed's price is stale: it was set at %s", updated.Format(time.RFC3339))
	}
	return quote{rate, updated}, nil
}

func callFeed[T any](ctx context.Context, client *rpc.Client, method string, result *T) error {
	feed, err := abi.JSON(strings.NewReader(feedABI))
	if err != nil {
		return err
	}
	// Nodes disagree on the name of the call's data.
	input := hexutil.Encode(feed.Methods[method].ID)
	call := map[string]string{"to": grtUSDFeed, "data": input, "input": input}
	var output hexutil.Bytes
	if err := client.CallContext(ctx, &output, "eth_call", call, "latest"); err != nil {
		return err
	}
	if len(output) == 0 {
		return errors.New("no contract at the feed's address: the node must be one of Arbitrum One")
	}
	return feed.UnpackIntoInterface(result, method, output)
}
