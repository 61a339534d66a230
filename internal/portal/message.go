package portal

import (
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"time"

	ethereum "github.com/ethereum/go-ethereum/accounts"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/common/hexutil"

	"graphgateway/graph"
)

const (
	// messageLife is the time that a customer has to sign.
	messageLife = 10 * time.Minute
	statement   = "Sign in to manage your API keys. This sends no transaction and costs nothing."
	// timeLayout is RFC 3339 as JavaScript writes it.
	timeLayout = "2006-01-02T15:04:05.000Z"
)

// message is an EIP-4361 message. We write all of it, so a signed one is checked by
// writing it again and comparing, and the standard's grammar needs no parser.
type message struct {
	address  graph.Address
	chainID  uint64
	nonce    string
	issuedAt time.Time
}

func (m message) expiresAt() time.Time { return m.issuedAt.Add(messageLife) }

func (m message) text(origin url.URL) string {
	site := origin.Host
	if origin.Scheme != "https" { // which wallets assume
		site = origin.String()
	}
	return fmt.Sprintf("%s wants you to sign in with your Ethereum account:\n%s\n\n%s\n\n"+
		"URI: %s%s\nVersion: 1\nChain ID: %d\nNonce: %s\nIssued At: %s\nExpiration Time: %s",
		site, common.Address(m.address).Hex(), statement, origin.String(), root, m.chainID, m.nonce,
		m.issuedAt.UTC().Format(timeLayout), m.expiresAt().UTC().Format(timeLayout))
}

var variableParts = regexp.MustCompile(`(?s)^[^\n]*\n(\w+)\n.*\nChain ID: (\d+)\nNonce: (\w+)\nIssued At: (\S+)\n`)

// readMessage accepts only what text writes for this origin.
func readMessage(text string, origin url.URL) (message, error) {
	if parts := variableParts.FindStringSubmatch(text); parts != nil {
		// A part that cannot be read is written back differently.
		m := message{nonce: parts[3]}
		m.address, _ = graph.ParseAddress(parts[1])
		m.chainID, _ = strconv.ParseUint(parts[2], 10, 64)
		m.issuedAt, _ = time.Parse(timeLayout, parts[4])
		if m.text(origin) == text {
			return m, nil
		}
	}
	return message{}, fmt.Errorf("this is not a sign-in message of %s: sign the one from %schallenge, unchanged", origin.Host, api)
}

var errSignature = errors.New("the signature is not by the message's address; contract wallets, such as Safe, are not supported")

// verify checks a signature by personal_sign (EIP-191).
func verify(text, signature string, address graph.Address) error {
	raw, err := hexutil.Decode(signature)
	if err != nil || len(raw) != len(graph.Signature{}) {
		return errors.New("the signature must be 0x and 130 hex digits; contract wallets, such as Safe, are not supported")
	}
	if signer, err := graph.Signature(raw).Recover(graph.Hash(ethereum.TextHash([]byte(text)))); err != nil || signer != address {
		return errSignature
	}
	return nil
}
