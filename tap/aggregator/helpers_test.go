package aggregator

import (
	"bytes"
	"context"
	"encoding/binary"
	"io"
	"net"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"sync"
	"testing"

	"connectrpc.com/connect"
	"github.com/klauspost/compress/zstd"
	"google.golang.org/protobuf/proto"

	"graphgateway/graph"
	"graphgateway/internal/pb/tappb"
	"graphgateway/tap"
)

const (
	agentPath = "/tap_aggregator.v2.TapAggregator/AggregateReceipts"
	tallyPath = "/graph_tally.GraphTallyAggregator/AggregateReceipts"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func key(octet string) *graph.SigningKey {
	return must(graph.ParseSigningKey(strings.Repeat(octet, 32)))
}

func address(unit string) graph.Address {
	return must(graph.ParseAddress(strings.Repeat(unit, 40/len(unit))))
}

// testOptions and receipt give the known answer of graphprotocol/graph-tally.
func testOptions() Options {
	return Options{
		ChainID: 1, Collector: address("11"), Payer: address("ab"), DataService: address("dead"),
		Key: key("01"), ExtraSigners: []graph.Address{key("02").Address()},
	}
}

func testDomain() tap.Domain { return tap.NewDomain(1, address("11")) }

func receipt(n uint64) tap.Receipt {
	return tap.Receipt{
		Collection: tap.CollectionID(bytes.Repeat([]byte{0xab}, 32)), Payer: address("ab"), DataService: address("dead"),
		ServiceProvider: graph.IndexerID(address("beef")), TimestampNs: n, Nonce: n, Value: graph.NewWei(n),
	}
}

func sign(r tap.Receipt, key *graph.SigningKey) tap.SignedReceipt {
	signed, _, err := r.Sign(testDomain(), key)
	return must(signed, err)
}

func receipts(first, count uint64) (list []tap.SignedReceipt) {
	signer := key("01")
	for n := range count {
		list = append(list, sign(receipt(first+n), signer))
	}
	return list
}

func encode(b batch) []byte {
	var request tappb.RavRequest
	for i := range b.receipts {
		request.Receipts = append(request.Receipts, must(b.receipts[i].MarshalBinary()))
	}
	if b.previous != nil {
		request.PreviousRav = must(b.previous.MarshalBinary())
	}
	return must(proto.Marshal(&request))
}

func frame(flag byte, message []byte) []byte {
	return append(binary.BigEndian.AppendUint32([]byte{flag}, uint32(len(message))), message...)
}

// compressed frames a message as tap-agent does: streamed, so without its size.
func compressed(message []byte, options ...zstd.EOption) []byte {
	var out bytes.Buffer
	w := must(zstd.NewWriter(&out, append([]zstd.EOption{zstd.WithEncoderConcurrency(1), zstd.WithWindowSize(1 << 20)}, options...)...))
	must(w.Write(message))
	must(0, w.Close())
	return frame(1, out.Bytes())
}

type running struct {
	*Server
	url    string
	client *http.Client
	stop   func()
}

func start(t *testing.T, options Options) *running {
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	transport := &http.Transport{Protocols: new(http.Protocols)}
	transport.Protocols.SetUnencryptedHTTP2(true)
	r := &running{Server: must(New(options)), url: "http://" + listener.Addr().String(), client: &http.Client{Transport: transport}}
	ctx, cancel := context.WithCancel(t.Context())
	stopped := make(chan error)
	go func() { stopped <- r.Serve(ctx, listener) }()
	r.stop = sync.OnceFunc(func() {
		transport.CloseIdleConnections()
		cancel()
		if err := <-stopped; err != nil {
			t.Error(err)
		}
	})
	t.Cleanup(r.stop)
	return r
}

type outcome struct {
	rav     tap.SignedRAV
	code    connect.Code
	message string
}

// call speaks gRPC by hand, so that it sees what a library would put up with.
func (r *running) call(t *testing.T, path string, body []byte) (o outcome) {
	t.Helper()
	request := must(http.NewRequestWithContext(t.Context(), http.MethodPost, r.url+path, bytes.NewReader(body)))
	request.Header = http.Header{"Content-Type": {"application/grpc"}, "Te": {"trailers"}, "Grpc-Encoding": {"zstd"}, "Grpc-Accept-Encoding": {"gzip"}}
	response, err := r.client.Do(request)
	if err != nil {
		t.Fatal(err)
	}
	defer response.Body.Close()
	reply := must(io.ReadAll(response.Body))
	field := func(name string) string { return response.Header.Get(name) + response.Trailer.Get(name) }
	o.code, o.message = connect.Code(must(strconv.Atoi(field("Grpc-Status")))), must(url.PathUnescape(field("Grpc-Message")))
	if field("Grpc-Encoding") != "" || len(reply) > 0 && reply[0] != 0 {
		t.Fatalf("the reply is compressed: %v", response.Header)
	}
	if o.code == 0 {
		var message tappb.RavResponse
		must(0, proto.Unmarshal(reply[prefixBytes:], &message))
		must(0, o.rav.UnmarshalBinary(message.Rav))
	}
	return o
}

func (r *running) ask(t *testing.T, b batch) outcome {
	t.Helper()
	return r.call(t, agentPath, compressed(encode(b)))
}

func (o outcome) wantRefusal(t *testing.T, code connect.Code, message string) {
	t.Helper()
	if o.code != code || !strings.Contains(o.message, message) {
		t.Errorf("got %v %q, want %v %q", o.code, o.message, code, message)
	}
}
