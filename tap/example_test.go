package tap_test

import (
	"fmt"
	"log"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

// A gateway signs a receipt, and the indexer finds out who did.
func Example() {
	key, err := graph.ParseSigningKey(strings.Repeat("11", 32))
	if err != nil {
		log.Fatal(err)
	}
	domain := tap.NewDomain(42161, graph.Address{0xc0})
	issuer := tap.Issuer{Domain: domain, Key: key, Payer: graph.Address{0xaa}, DataService: graph.Address{0xda}}
	draft := issuer.Draft(graph.IndexerID{1}, graph.AllocationID{2}, graph.NewWei(1e14), time.Now())
	header, err := issuer.Sign(&draft)
	if err != nil {
		log.Fatal(err)
	}

	receipt, err := tap.ParseHeader(header)
	if err != nil {
		log.Fatal(err)
	}
	signer, err := receipt.Signature.Recover(receipt.Digest(domain))
	fmt.Println(receipt.Value, signer == key.Address(), err)
	// Output: 100000000000000 true <nil>
}
