package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/announce"
	"graphgateway/internal/lib/httpurl"
)

const announceTimeout = 10 * time.Second

type announceCommand struct {
	Gateway string          `arg:"" help:"URL of the gateway's public port."`
	Indexer graph.IndexerID `required:"" placeholder:"ADDRESS" help:"The indexer's address."`
	Payer   graph.Address   `required:"" placeholder:"ADDRESS" help:"The payer on the gateway's receipts."`
	ChainID uint64          `default:"42161" help:"The chain of the gateway's receipts."`
	Key     string          `required:"" placeholder:"env:NAME|file:PATH" help:"Where to find the private key of an active allocation, or of the indexer."`
}

func (c *announceCommand) Run(ctx context.Context) error {
	gateway, err := parseHTTP(c.Gateway, "the gateway's URL")
	if err != nil {
		return err
	}
	key, err := readSigningKey(c.Key)
	if err != nil {
		return fmt.Errorf("--key: %w", err)
	}
	announcement, err := announce.Sign(key, announce.Audience{ChainID: c.ChainID, Payer: c.Payer}, c.Indexer, time.Now())
	if err != nil {
		return err
	}
	if err := announcement.Send(ctx, &http.Client{Timeout: announceTimeout}, gateway); err != nil {
		return fmt.Errorf("announcement signed by %s: %w", key.Address(), err)
	}
	fmt.Printf("Accepted: %s will probe %s.\n", gateway.Host, c.Indexer)
	return nil
}

func parseHTTP(text, what string) (*url.URL, error) {
	u, err := httpurl.Parse(text)
	if err != nil {
		return nil, errors.New(what + " must start with http:// or https://")
	}
	return u, nil
}

// readSigningKey takes no key itself, which shell history and ps would show.
func readSigningKey(source string) (*graph.SigningKey, error) {
	var secret string
	switch kind, name, _ := strings.Cut(source, ":"); kind {
	case "env":
		if secret = os.Getenv(name); secret == "" {
			return nil, errors.New("the environment variable is not set or is empty")
		}
	case "file":
		data, err := os.ReadFile(name)
		if err != nil {
			return nil, err
		}
		secret = strings.TrimPrefix(string(data), "\ufeff")
	default:
		return nil, errors.New("want env:NAME or file:PATH, since other users of this machine can read a command's arguments")
	}
	return graph.ParseSigningKey(strings.TrimSpace(secret))
}
