package tap_test

import (
	"encoding/json"
	"fmt"
	"os"
	"reflect"
	"testing"

	"graphgateway/graph"
	"graphgateway/tap"
)

func signedVectorRAV(t testing.TB) tap.SignedRAV {
	_, issuer := loadVectors(t)
	var v struct {
		RAV struct {
			Message struct {
				CollectionID       graph.Hash
				Payer, DataService graph.Address
				ServiceProvider    graph.IndexerID
				TimestampNs        uint64 `json:",string"`
				ValueAggregate     graph.Wei
			}
			Digest    graph.Hash
			Signature string
		}
	}
	text, _ := os.ReadFile("testdata/vectors.json") // loadVectors has read it
	if err := json.Unmarshal(text, &v); err != nil {
		t.Fatal(err)
	}
	m := v.RAV.Message
	rav := tap.RAV{
		Collection: tap.CollectionID(m.CollectionID), Payer: m.Payer, DataService: m.DataService,
		ServiceProvider: m.ServiceProvider, TimestampNs: m.TimestampNs, Value: m.ValueAggregate,
	}
	signed, err := rav.Sign(issuer.Domain, issuer.Key)
	if err != nil || rav.Digest(issuer.Domain) != v.RAV.Digest || fmt.Sprintf("%#x", signed.Signature[:]) != v.RAV.Signature {
		t.Fatalf("digest %s, signature %x, error %v", rav.Digest(issuer.Domain), signed.Signature, err)
	}
	return signed
}

func TestRAVMatchesVectorAndSurvivesTheWire(t *testing.T) {
	want := signedVectorRAV(t)
	want.Metadata = []byte("kept")
	wire, err := want.MarshalBinary()
	if err != nil {
		t.Fatal(err)
	}
	var got tap.SignedRAV
	if err := got.UnmarshalBinary(wire); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v; want %+v", got, err, want)
	}
}

func FuzzRAV(f *testing.F) {
	seed := signedVectorRAV(f)
	wire, _ := seed.MarshalBinary()
	f.Add(wire)
	f.Fuzz(func(t *testing.T, data []byte) {
		var first, second tap.SignedRAV
		if first.UnmarshalBinary(data) != nil {
			return
		}
		wire, err := first.MarshalBinary()
		if err != nil || second.UnmarshalBinary(wire) != nil || first.Digest(tap.Domain{}) != second.Digest(tap.Domain{}) {
			t.Errorf("%+v came back as %+v (%v)", first, second, err)
		}
	})
}
