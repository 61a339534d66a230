package check

import (
	"context"
	"fmt"
	"net/url"

	"github.com/ethereum/go-ethereum/ethclient"

	"graphgateway/internal/lib/redact"
)

// Chain asks an RPC node which chain it follows.
func Chain(ctx context.Context, node *url.URL, want uint64) (summary string, err error) {
	client, err := ethclient.DialContext(ctx, node.String())
	if err != nil {
		return "", redact.Error(err, node)
	}
	defer client.Close()
	id, err := client.ChainID(ctx)
	switch {
	case err != nil:
		return "", redact.Error(err, node)
	case !id.IsUint64() || id.Uint64() != want:
		return "", fmt.Errorf("it follows chain %s, not %d", id, want)
	}
	return fmt.Sprint("chain ", want), nil
}
