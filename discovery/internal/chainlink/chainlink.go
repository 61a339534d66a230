// Package chainlink reads the price of GRT from Chainlink's feed on Arbitrum One.
// It returns only a price that is positive, recent and not dated in the future.
package chainlink

import (
	"context"
	"errors"
	"fmt"
	"math"
	"math/big"
	"net/http"
	"net/url"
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

// Quote is a rate, and the time at which the feed set it.
type Quote struct {
	GRTPerUSD float64   `json:"grt_per_usd"`
	UpdatedAt time.Time `json:"updated_at"`
}

// ValidRate reports whether a rate is positive and finite.
func ValidRate(rate float64) bool { return rate > 0 && !math.IsInf(rate, 0) }

// Read returns the feed's latest price. Its error may quote the node's URL.
func Read(ctx context.Context, node *url.URL, httpClient *http.Client) (Quote, error) {
	client, err := rpc.DialOptions(ctx, node.String(), rpc.WithHTTPClient(httpClient))
	if err != nil {
		return Quote{}, err
	}
	defer client.Close()
	var decimals uint8
	if err := callFeed(ctx, client, "decimals", &decimals); err != nil {
		return Quote{}, fmt.Errorf("decimals(): %w", err)
	}
	var round struct {
		RoundID                                       *big.Int `abi:"roundId"`
		Answer, StartedAt, UpdatedAt, AnsweredInRound *big.Int
	}
	if err := callFeed(ctx, client, "latestRoundData", &round); err != nil {
		return Quote{}, fmt.Errorf("latestRoundData(): %w", err)
	}
	answer, _ := round.Answer.Float64()
	rate := math.Pow10(int(decimals)) / answer
	if !ValidRate(rate) {
		return Quote{}, fmt.Errorf("the feed's price is %v", round.Answer)
	}
	updated := time.Unix(round.UpdatedAt.Int64(), 0).UTC()
	if !round.UpdatedAt.IsInt64() || time.Until(updated) > time.Hour {
		return Quote{}, errors.New("the feed's price is dated in the future")
	}
	if time.Since(updated) > maxPriceAge {
		return Quote{}, fmt.Errorf("the feed's price is stale: it was set at %s", updated.Format(time.RFC3339))
	}
	return Quote{rate, updated}, nil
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
