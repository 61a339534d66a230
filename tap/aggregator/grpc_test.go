package aggregator

import (
	"bytes"
	"fmt"
	"math"
	"math/big"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"

	"connectrpc.com/connect"
	"github.com/ethereum/go-ethereum/crypto"
	"github.com/klauspost/compress/zstd"
	"github.com/prometheus/client_golang/prometheus/testutil"

	"graphgateway/graph"
	"graphgateway/tap"
)

const (
	knownR = "ed2663ecb148daffaaf6ff148d2ca5f215f0be02192457da01a378c148bca060"
	knownS = "67d9342b97278aad634d4d8ccc7a8f874ce2581e34198732f201b38604a570d5"
)

func TestKnownAnswerUnderBothNames(t *testing.T) {
	server, message := start(t, testOptions()), encode(batch{receipts: receipts(50, 10)})
	for _, path := range []string{agentPath, tallyPath} {
		for _, body := range [][]byte{compressed(message), frame(0, message)} {
			got := server.call(t, path, body)
			if got.rav.Digest(testDomain()).String() != "0xbbdf3bf71d76e1864b84952a5270743dd57102cd556025e9079f2847406ae33e" ||
				fmt.Sprintf("%x", got.rav.Signature[:]) != knownR+knownS+"1c" {
				t.Errorf("%s: %+v", path, got)
			}
		}
	}
	m := server.metrics
	got := []float64{testutil.ToFloat64(m.successes), testutil.ToFloat64(m.receipts), testutil.ToFloat64(m.wei)}
	if !slices.Equal(got, []float64{4, 40, 4 * 545}) {
		t.Errorf("counted %v", got)
	}
}

// twin returns the other valid signature of the same message, with a high s.
func twin(r tap.SignedReceipt) tap.SignedReceipt {
	s := new(big.Int).SetBytes(r.Signature[32:64])
	s.Sub(crypto.S256().Params().N, s).FillBytes(r.Signature[32:64])
	r.Signature[64] = 27 + 28 - r.Signature[64]
	return r
}

func previous(signer *graph.SigningKey, edit func(*tap.RAV)) *tap.SignedRAV {
	r := receipt(49)
	rav := tap.RAV{
		Collection: r.Collection, Payer: r.Payer, DataService: r.DataService, ServiceProvider: r.ServiceProvider,
		TimestampNs: 49, Value: graph.NewWei(1000),
	}
	edit(&rav)
	return new(must(rav.Sign(testDomain(), signer)))
}

func TestAddsToThePreviousRAVWhateverTheSignersAndOrder(t *testing.T) {
	bareV := sign(receipt(50), key("01"))
	bareV.Signature[64] -= 27
	got := start(t, testOptions()).ask(t, batch{
		receipts: []tap.SignedReceipt{bareV, sign(receipt(70), key("02")), twin(sign(receipt(60), key("01")))},
		previous: previous(key("02"), func(r *tap.RAV) { r.Metadata = []byte("dropped") }),
	})
	signer, _ := got.rav.Signature.Recover(got.rav.Digest(testDomain()))
	if got.rav.Value != graph.NewWei(1180) || got.rav.TimestampNs != 70 || len(got.rav.Metadata) != 0 || signer != key("01").Address() {
		t.Errorf("got %+v, signed by %s", got, signer)
	}
}

func TestEveryCheckRefusesTheWholeBatch(t *testing.T) {
	server, good, ours := start(t, testOptions()), receipts(50, 3), key("01")
	with := func(r tap.SignedReceipt) batch { return batch{receipts: append(slices.Clone(good), r)} }
	edited := func(edit func(*tap.Receipt)) tap.SignedReceipt {
		r := receipt(60)
		edit(&r)
		return sign(r, ours)
	}
	after := func(edit func(*tap.RAV)) batch { return batch{good, previous(ours, edit)} }
	raised, raisedRAV, blank := sign(receipt(60), ours), previous(ours, func(*tap.RAV) {}), sign(receipt(60), ours)
	raised.Value, raisedRAV.Value, blank.Signature = graph.NewWei(1e18), graph.NewWei(1e18), graph.Signature{}
	otherChain, _, _ := new(receipt(60)).Sign(tap.NewDomain(2, address("11")), ours)
	for name, c := range map[string]struct {
		batch
		want string
	}{
		"empty":             {batch{}, "no receipts"},
		"only a RAV":        {batch{previous: previous(ours, func(*tap.RAV) {})}, "no receipts"},
		"repeat":            {with(good[1]), "receipt 3 is a duplicate of receipt 1"},
		"high-s twin":       {with(twin(good[0])), "duplicate"},
		"second signer":     {with(sign(good[0].Receipt, key("02"))), "duplicate"},
		"stranger":          {with(sign(receipt(60), key("03"))), "receipt 3: it recovers to " + key("03").Address().String()},
		"raised value":      {with(raised), "not an accepted signer"},
		"other chain":       {with(otherChain), "not an accepted signer"},
		"blank signature":   {with(blank), "not recoverable"},
		"collection":        {with(edited(func(r *tap.Receipt) { r.Collection[0]++ })), "its collection"},
		"provider":          {with(edited(func(r *tap.Receipt) { r.ServiceProvider[0]++ })), "its service provider"},
		"only other payer":  {batch{receipts: []tap.SignedReceipt{edited(func(r *tap.Receipt) { r.Payer[0]++ })}}, "its payer"},
		"only other source": {batch{receipts: []tap.SignedReceipt{edited(func(r *tap.Receipt) { r.DataService[0]++ })}}, "its data service"},
		"overflow":          {after(func(r *tap.RAV) { r.Value = graph.WeiFromUint128(math.MaxUint64, math.MaxUint64-152) }), "128 bits"},
		"already in RAV":    {after(func(r *tap.RAV) { r.TimestampNs = 50 }), "receipt 0: its timestamp"},
		"RAV's collection":  {after(func(r *tap.RAV) { r.Collection[0]++ }), "previous RAV: its collection"},
		"RAV's provider":    {after(func(r *tap.RAV) { r.ServiceProvider[0]++ }), "previous RAV: its service provider"},
		"RAV's payer":       {after(func(r *tap.RAV) { r.Payer[0]++ }), "previous RAV: its payer"},
		"RAV's service":     {after(func(r *tap.RAV) { r.DataService[0]++ }), "previous RAV: its data service"},
		"stranger's RAV":    {batch{good, previous(key("03"), func(*tap.RAV) {})}, "previous RAV: it recovers"},
		"raised RAV":        {batch{good, raisedRAV}, "previous RAV: it recovers"},
	} {
		t.Run(name, func(t *testing.T) {
			server.call(t, agentPath, frame(0, encode(c.batch))).wantRefusal(t, connect.CodeFailedPrecondition, c.want)
		})
	}
	if signed := testutil.ToFloat64(server.metrics.successes); signed != 0 {
		t.Errorf("signed %v RAVs", signed)
	}
}

func TestMalformedAndOversizedRequests(t *testing.T) {
	options := testOptions()
	options.MaxRequestBytes, options.MaxReceipts = 4096, 5
	server, badV := start(t, options), receipts(50, 1)
	badV[0].Signature[64] = 29
	good := encode(batch{receipts: receipts(50, 5)})
	for name, c := range map[string]struct {
		body []byte
		code connect.Code
		want string
	}{
		"no body":        {nil, connect.CodeInvalidArgument, "not one gRPC message"},
		"two messages":   {slices.Concat(frame(0, good), frame(0, good)), connect.CodeInvalidArgument, "not one gRPC message"},
		"cut short":      {frame(0, good[:99]), connect.CodeInvalidArgument, "not protobuf"},
		"not zstd":       {frame(1, good), connect.CodeInvalidArgument, "zstd"},
		"empty receipt":  {frame(0, []byte{0x0a, 0}), connect.CodeInvalidArgument, "missing"},
		"empty RAV":      {frame(0, append(slices.Clone(good), 0x12, 0)), connect.CodeInvalidArgument, "previous RAV"},
		"bad v":          {frame(0, encode(batch{receipts: badV})), connect.CodeInvalidArgument, "v is not"},
		"too many":       {frame(0, bytes.Repeat([]byte{0x0a, 0}, 6)), connect.CodeResourceExhausted, "more than 5 receipts"},
		"too long":       {frame(0, make([]byte, 4097)), connect.CodeResourceExhausted, "larger than 4096"},
		"inflates":       {compressed(make([]byte, 4097)), connect.CodeResourceExhausted, "larger than 4096"},
		"inflates a lot": {compressed(make([]byte, 12<<20)), connect.CodeResourceExhausted, "larger than 4096"},
		"huge window":    {compressed(make([]byte, 1<<18), zstd.WithWindowSize(16<<20)), connect.CodeInvalidArgument, "window size"},
	} {
		t.Run(name, func(t *testing.T) { server.call(t, agentPath, c.body).wantRefusal(t, c.code, c.want) })
	}
	server.call(t, strings.Replace(agentPath, "v2", "v1", 1), frame(0, good)).wantRefusal(t, connect.CodeUnimplemented, "no method")
	if got := server.call(t, agentPath, compressed(good)); got.code != 0 {
		t.Errorf("a request at the limit: %+v", got)
	}
}

func serveDirectly(server *Server, contentType, path string, body []byte) *httptest.ResponseRecorder {
	request, recorder := httptest.NewRequest(http.MethodPost, path, bytes.NewReader(body)), httptest.NewRecorder()
	request.Header = http.Header{"Content-Type": {contentType}, "Grpc-Encoding": {"zstd"}}
	server.serveHTTP(recorder, request)
	return recorder
}

// Whatever is sent, no RAV is worth more than the receipts that were ever signed.
func FuzzRequest(f *testing.F) {
	b := batch{receipts: receipts(50, 2)}
	f.Add(frame(0, encode(b)))
	f.Add(compressed(encode(b)))
	f.Add([]byte(aggregateCall(`["0.0",` + receiptsJSON(b.receipts) + `,null]`)))
	f.Fuzz(func(t *testing.T, body []byte) {
		options := testOptions()
		options.Publish = func(_ graph.Address, _ graph.Hash, value graph.Wei) {
			if value.Cmp(graph.NewWei(101)) > 0 {
				t.Errorf("signed a RAV of %s", value)
			}
		}
		server := must(New(options))
		serveDirectly(server, "application/grpc", agentPath, body)
		serveDirectly(server, "application/json", "/", body)
		server.publisher.flush()
	})
}
