package graph_test

import (
	"encoding/json"
	"fmt"
	"math"
	"math/big"
	"os"
	"strings"
	"testing"

	"graphgateway/graph"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestIDSpellings(t *testing.T) {
	const qm, digits = "QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz", "7d5a99f603f231d53a4f39d1521f98d2e8bb279cf29bebfd0687dc98458e7f89"
	for _, text := range []string{qm, digits, "0x" + digits, "0X" + strings.ToUpper(digits)} {
		if id, err := graph.ParseDeploymentID(text); err != nil || id.String() != qm || graph.Hash(id).String() != "0x"+digits {
			t.Errorf("deployment %s: got %v, %v", text, id, err)
		}
	}
	const subgraph, raw = "4JruhWH1ZdwvUuMg2xCmtnZQYYHvmEq6cmTcZkpM6pW", "0x00d8eff63c616b5a8866785bf58457b2b796af321dac1054c59a8f67b57fdce7"
	for _, text := range []string{subgraph, "1" + subgraph} {
		if id, err := graph.ParseSubgraphID(text); err != nil || id.String() != subgraph || graph.Hash(id).String() != raw {
			t.Errorf("subgraph %s: got %v, %v", text, id, err)
		}
	}
	for _, text := range []string{"", qm, qm[:45], "0x" + digits, strings.Repeat("z", 44), "é"} {
		if id, err := graph.ParseSubgraphID(text); err == nil {
			t.Errorf("%q was read as subgraph %v", text, id)
		}
	}
	for _, text := range []string{"", subgraph, qm[:45], qm[:45] + "0", "Qm" + strings.Repeat("z", 44), digits[1:], digits[1:] + "g"} {
		if id, err := graph.ParseDeploymentID(text); err == nil {
			t.Errorf("%q was read as deployment %v", text, id)
		}
	}
}

func FuzzIDs(f *testing.F) {
	for _, seed := range []string{"QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz", "4JruhWH1ZdwvUuMg2xCmtnZQYYHvmEq6cmTcZkpM6pW", "1", "007", strings.Repeat("aB", 20)} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		roundTrip(t, text, graph.ParseDeploymentID)
		roundTrip(t, text, graph.ParseSubgraphID)
		roundTrip(t, text, graph.ParseAddress)
		roundTrip(t, text, graph.ParseWei)
	})
}

func roundTrip[T comparable](t *testing.T, text string, parse func(string) (T, error)) {
	if value, err := parse(text); err == nil {
		if again, err := parse(fmt.Sprint(value)); err != nil || again != value {
			t.Errorf("%q reads as %v, which reads as %v, %v", text, value, again, err)
		}
	}
}

func TestRoundAmountsStayRound(t *testing.T) {
	for _, grt := range []float64{0, 0.0004, 0.1, 18, 19, 100_000, 5_000_000, 123_456_789.5} {
		if got := graph.WeiFromGRT(grt).GRT(); got != grt {
			t.Errorf("%v GRT came back as %v", grt, got)
		}
	}
}

func TestWeiSaturates(t *testing.T) {
	most, one := graph.WeiFromBig(new(big.Int).Lsh(big.NewInt(1), 300)), graph.NewWei(1)
	for name, c := range map[string][2]graph.Wei{
		"add":      {most.Add(one), most},
		"multiply": {most.Mul(2), most},
		"subtract": {one.Sub(most), {}},
		"negative": {graph.WeiFromBig(big.NewInt(-5)), {}},
		"NaN":      {graph.WeiFromGRT(math.NaN()), {}},
		"infinity": {graph.WeiFromGRT(math.Inf(1)), most},
		"decimal":  {graph.WeiFromGRT(0.1), graph.NewWei(1e17)},
		"small":    {graph.WeiFromGRT(4e-5), graph.NewWei(4e13)},
		"carry":    {graph.NewWei(math.MaxUint64).Add(one), graph.WeiFromUint128(1, 0)},
	} {
		if c[0] != c[1] {
			t.Errorf("%s: got %v, want %v", name, c[0], c[1])
		}
	}
}

func TestAttestationVectors(t *testing.T) {
	var vectors struct {
		Allocation struct {
			Key     string
			Address graph.AllocationID
		}
		Domain struct {
			ChainID           uint64
			VerifyingContract graph.Address
		} `json:"attestation_domain"`
		Deployment   graph.DeploymentID
		Attestations []struct {
			Request, Response string
			Attestation       graph.Attestation
		}
	}
	if err := json.Unmarshal(must(os.ReadFile("testdata/attestations.json")), &vectors); err != nil || len(vectors.Attestations) == 0 {
		t.Fatal("no vectors: ", err)
	}
	domain := graph.NewAttestationDomain(vectors.Domain.ChainID, vectors.Domain.VerifyingContract)
	for _, v := range vectors.Attestations {
		request, response := graph.Keccak256([]byte(v.Request)), graph.Keccak256([]byte(v.Response))
		if err := domain.Verify(&v.Attestation, vectors.Allocation.Address, vectors.Deployment, request, response); err != nil {
			t.Error(err)
		}
		ours := must(domain.Attest(must(graph.ParseSigningKey(vectors.Allocation.Key)), vectors.Deployment, request, response))
		if ours != v.Attestation || ours.String() != string(must(json.Marshal(v.Attestation))) {
			t.Errorf("got %s, want %s", &ours, &v.Attestation)
		}
	}
}

// The known answer is that of thegraph-core's own test.
func TestAttestationChecksEachPart(t *testing.T) {
	domain := graph.NewAttestationDomain(1337, must(graph.ParseAddress("0x16def7e0108a5467a106DBd7537F8591F470342e")))
	deployment := must(graph.ParseDeploymentID("QmeVg9Da6uyBvjUEy5JqCgw2VKdkTxjPvcYuE5riGpkqw1"))
	signer := graph.AllocationID(must(graph.ParseAddress("0x90f8bf6a479f320ead074411a4b0e7944ea8c9c1")))
	request, response := graph.Keccak256([]byte("foo")), graph.Keccak256([]byte("bar"))
	known := graph.Attestation{
		RequestCID: request, ResponseCID: response, Deployment: graph.Hash(deployment),
		R: must(graph.ParseHash("0xe1fb47e7f0b278d4c88564c3a3b46180e476edcb2b783f253f3eec3b36f8fd4f")),
		S: must(graph.ParseHash("0x467a881937edf2faf76e2e497085caf370c9689a1d83b245030757f70a1f64de")),
	}
	for v, valid := range map[uint64]bool{28: true, 1: true, 1337*2 + 36: true, 27: false, 0: false, 2: false, 29: false, 1337*2 + 35: false} {
		known.V = v
		if err := domain.Verify(&known, signer, deployment, request, response); (err == nil) != valid {
			t.Errorf("v %d: %v", v, err)
		}
	}
	known.V = 28
	for want, err := range map[string]error{
		"request hash":  domain.Verify(&known, signer, deployment, response, response),
		"response hash": domain.Verify(&known, signer, deployment, request, request),
		"deployment":    domain.Verify(&known, signer, graph.DeploymentID{1}, request, response),
		"signer is not": domain.Verify(&known, graph.AllocationID{1}, deployment, request, response),
		"signer":        graph.NewAttestationDomain(1, graph.Address{}).Verify(&known, signer, deployment, request, response),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("want an error about the %s, got %v", want, err)
		}
	}
}

func TestBlockRuleMustBeWhole(t *testing.T) {
	deployment := `"deployment":"QmWmyoMoctfbAaiEs2G46gpeUmhqFRDW6KWo64y5r581Vz"`
	indexer, poi := `"indexer":"0x`+strings.Repeat("ab", 20)+`"`, `"public_poi":"0x`+strings.Repeat("cd", 32)+`"`
	for text, valid := range map[string]bool{
		deployment + "," + indexer:                                    true,
		deployment + "," + poi + `,"block":0`:                         true,
		deployment + "," + poi:                                        false,
		deployment + "," + indexer + "," + poi + `,"block":1`:         false,
		`"deployment":"*",` + indexer:                                 true,
		`"deployment":"*",` + poi + `,"block":1`:                      false,
		`"deployment":"0x` + strings.Repeat("0", 64) + `",` + indexer: false,
		`"deployment":"",` + indexer:                                  false,
		`"deployment":null,` + indexer:                                false,
		deployment:                                                    false,
		indexer:                                                       false,
	} {
		var rule graph.BlockRule
		err := json.Unmarshal([]byte("{"+text+"}"), &rule)
		if (err == nil) != valid || valid && string(must(json.Marshal(rule))) != "{"+text+"}" {
			t.Errorf("%s: got %+v, %v", text, rule, err)
		}
	}
}
