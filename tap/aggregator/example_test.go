package aggregator_test

import (
	"context"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"strings"

	"graphgateway/graph"
	"graphgateway/tap/aggregator"
)

// An indexer asks which receipts the aggregator takes.
func Example() {
	key, err := graph.ParseSigningKey(strings.Repeat("11", 32))
	if err != nil {
		log.Fatal(err)
	}
	server, err := aggregator.New(aggregator.Options{
		ChainID: 42161, Collector: graph.Address{0xc0}, Payer: graph.Address{0xaa}, DataService: graph.Address{0xda}, Key: key,
	})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	ctx, stop := context.WithCancel(context.Background())
	stopped := make(chan error)
	go func() { stopped <- server.Serve(ctx, listener) }()

	call := strings.NewReader(`{"jsonrpc":"2.0","id":1,"method":"eip712domain_info"}`)
	response, err := http.Post("http://"+listener.Addr().String(), "application/json", call)
	if err != nil {
		log.Fatal(err)
	}
	body, _ := io.ReadAll(response.Body)
	_ = response.Body.Close()
	stop()
	fmt.Println(strings.TrimSpace(string(body)), <-stopped)
	// Output:
	// {"jsonrpc":"2.0","id":1,"result":{"data":{"name":"GraphTallyCollector","version":"1","chainId":"0xa4b1","verifyingContract":"0xc000000000000000000000000000000000000000"}}} <nil>
}
