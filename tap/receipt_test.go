package tap_test

import (
	"encoding/hex"
	"encoding/json"
	"math"
	"math/big"
	"os"
	"strings"
	"testing"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

type vectors struct {
	Signer struct {
		Key     string
		Address graph.Address
	}
	Domain struct {
		ChainID           uint64
		VerifyingContract graph.Address
	}
	Receipts []struct {
		Message struct {
			Collection      graph.Hash `json:"collection_id"`
			Payer           graph.Address
			DataService     graph.Address   `json:"data_service"`
			ServiceProvider graph.IndexerID `json:"service_provider"`
			TimestampNs     uint64          `json:"timestamp_ns,string"`
			Nonce           uint64          `json:",string"`
			Value           graph.Wei
		}
		Digest            graph.Hash
		Signature, Header string
	}
}

func loadVectors(t testing.TB) (vectors, *tap.Issuer) {
	var v vectors
	text, err := os.ReadFile("testdata/vectors.json")
	if err == nil {
		err = json.Unmarshal(text, &v)
	}
	if err != nil || len(v.Receipts) == 0 {
		t.Fatal("no vectors: ", err)
	}
	key, err := graph.ParseSigningKey(v.Signer.Key)
	if err != nil {
		t.Fatal(err)
	}
	return v, &tap.Issuer{Domain: tap.NewDomain(v.Domain.ChainID, v.Domain.VerifyingContract), Key: key}
}

func TestReceiptsEqualTheVectors(t *testing.T) {
	v, issuer := loadVectors(t)
	for _, want := range v.Receipts {
		m := want.Message
		receipt := tap.Receipt{
			Collection: tap.CollectionID(m.Collection), Payer: m.Payer, DataService: m.DataService, ServiceProvider: m.ServiceProvider,
			TimestampNs: m.TimestampNs, Nonce: m.Nonce, Value: m.Value,
		}
		signed, digest, signErr := receipt.Sign(issuer.Domain, issuer.Key)
		if header, err := signed.Header(); signErr != nil || err != nil || header != want.Header || digest != want.Digest {
			t.Errorf("got %s, %s, %v\nwant %s, %s", header, digest, err, want.Header, want.Digest)
		}
		read, err := tap.ParseHeader(want.Header)
		if err != nil || read.Receipt != receipt || "0x"+hex.EncodeToString(read.Signature[:]) != want.Signature {
			t.Errorf("read %+v, %v", read, err)
		}
		if signer, err := read.Signature.Recover(want.Digest); err != nil || signer != v.Signer.Address {
			t.Errorf("recovered %s, %v", signer, err)
		}
	}
}

// The known answer is that of graph-tally's own test.
func TestReceiptDigestOfTheAggregator(t *testing.T) {
	repeat := func(digits string, times int) []byte {
		raw, _ := hex.DecodeString(strings.Repeat(digits, times))
		return raw
	}
	receipt := tap.Receipt{
		Collection: tap.CollectionID(repeat("ab", 32)), Payer: graph.Address(repeat("ab", 20)),
		DataService: graph.Address(repeat("dead", 10)), ServiceProvider: graph.IndexerID(repeat("beef", 10)),
		TimestampNs: 50, Nonce: 50, Value: graph.NewWei(50),
	}
	const want = "0xbee59573a32083a40afffe4da9e59f0810f2fe812ae498d084daf6a3579bb1e6"
	if got := receipt.Digest(tap.NewDomain(1, graph.Address(repeat("11", 20)))); got.String() != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestASignedDraftReadsBackWithItsDigest(t *testing.T) {
	v, issuer := loadVectors(t)
	for _, value := range []graph.Wei{{}, graph.NewWei(1), graph.WeiFromUint128(1, 0), graph.WeiFromUint128(math.MaxUint64, math.MaxUint64)} {
		draft := issuer.Draft(graph.IndexerID{1}, graph.AllocationID{2}, value, time.Unix(1, 0))
		header, signErr := issuer.Sign(&draft)
		read, err := tap.ParseHeader(header)
		if signErr != nil || err != nil || read.Value != value || read.Digest(issuer.Domain) != draft.Digest() {
			t.Fatalf("%s wei: read %+v, %v, %v", value, read, signErr, err)
		}
		if signer, err := read.Signature.Recover(draft.Digest()); err != nil || signer != v.Signer.Address {
			t.Errorf("%s wei: recovered %s, %v", value, signer, err)
		}
	}
}

func TestDraftsDifferAndHugeValuesAreRefused(t *testing.T) {
	_, issuer := loadVectors(t)
	draft := func(value graph.Wei) tap.Draft {
		return issuer.Draft(graph.IndexerID{1}, graph.AllocationID{2}, value, time.Unix(1, 0))
	}
	if first, second := draft(graph.NewWei(1)), draft(graph.NewWei(1)); first == second {
		t.Error("two receipts of the same instant are duplicates")
	}
	huge := draft(graph.WeiFromBig(new(big.Int).Lsh(big.NewInt(1), 128)))
	if header, err := issuer.Sign(&huge); err == nil {
		t.Errorf("2^128 wei was signed: %s", header)
	}
}

func FuzzParseHeader(f *testing.F) {
	v, _ := loadVectors(f)
	for _, receipt := range v.Receipts {
		f.Add(receipt.Header)
	}
	f.Fuzz(func(t *testing.T, header string) {
		read, err := tap.ParseHeader(header)
		if err != nil {
			return
		}
		written, _ := read.Header()
		if again, err := tap.ParseHeader(written); err != nil || again != read {
			t.Errorf("%+v became %+v, %v", read, again, err)
		}
	})
}
