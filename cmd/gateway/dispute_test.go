package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/alecthomas/kong"
	"github.com/ethereum/go-ethereum/common"
	"github.com/ethereum/go-ethereum/crypto"

	"graphgateway/graph"
	"graphgateway/internal/crosscheck/evidence"
	"graphgateway/internal/lib/eip712"
	"graphgateway/internal/testkit/evidencetest"
)

const (
	right, wrong = evidencetest.Right, evidencetest.Wrong
	noDispute    = "This record supports no dispute"
)

var (
	arbitrumManager = graph.Address(common.HexToAddress("0x2FE023a575449AcB698648eD21276293Fa176f96"))
	arbitrum        = graph.NewAttestationDomain(42161, arbitrumManager)
)

func runDispute(t *testing.T, args ...string) (string, error) {
	t.Helper()
	var line commands
	if _, err := kong.Must(&line).Parse(append([]string{"dispute"}, args...)); err != nil {
		return "", err
	}
	var out bytes.Buffer
	err := line.Dispute.run(t.Context(), &out)
	return out.String(), err
}

func keepIn(dataDir string, manager graph.Address, r *evidence.Record) (path string) {
	evidence.NewStore(evidence.Options{DataDir: dataDir, ChainID: 42161, DisputeManager: manager}).Keep(r)
	return evidence.Path(dataDir, r.ID())
}

func keep(t *testing.T, r *evidence.Record) (path string) {
	return keepIn(t.TempDir(), arbitrumManager, r)
}

func twoAgainstOne(t *testing.T) *evidence.Record {
	return evidencetest.Record(t, arbitrum, evidencetest.Request, wrong, right, right)
}

// wantOutcome expects a pattern in the output or the error, and so many calls of each kind.
func wantOutcome(t *testing.T, output string, err error, pattern string, conflicts, singles int) {
	t.Helper()
	if !regexp.MustCompile(pattern).MatchString(fmt.Sprint(output, err)) || (err == nil) != (singles > 0) ||
		len(evidencetest.Calls(output, "createQueryDisputeConflict")) != conflicts || len(evidencetest.Calls(output, "createQueryDispute")) != singles {
		t.Errorf("want %s, %d conflicts and %d single disputes; got error %v after:\n%s", pattern, conflicts, singles, err, output)
	}
}

func TestDisputePrintsCalldataWithALowSAndALegacyV(t *testing.T) {
	r := twoAgainstOne(t)
	word := func(n byte) []byte { return common.Hash{31: n}.Bytes() }
	argument := func(a *graph.Attestation) []byte {
		return slices.Concat(word(161), a.RequestCID[:], a.ResponseCID[:], a.Deployment[:], a.R[:], a.S[:], []byte{27 + byte(a.V)}, make([]byte, 31))
	}
	first, second := argument(r.Answers[0].Attestation), argument(r.Answers[1].Attestation)
	evidencetest.Mirror(r.Answers[0].Attestation)
	output, err := runDispute(t, keep(t, r))
	wantOutcome(t, output, err, "(?s)without --rpc.*RISK: .* 10000 GRT are burned", 1, 1)
	for method, want := range map[string]evidencetest.Call{
		"approve": {
			To:   common.HexToAddress("0x9623063377AD1B27544C965cCd7342f7EA7e88C7"),
			Data: slices.Concat(common.FromHex("095ea7b3"), common.LeftPadBytes(arbitrumManager[:], 32), common.HexToHash("21e19e0c9bab2400000").Bytes()),
		},
		"createQueryDispute":         {To: common.Address(arbitrumManager), Data: slices.Concat(common.FromHex("c50a77b1"), word(32), first)},
		"createQueryDisputeConflict": {To: common.Address(arbitrumManager), Data: slices.Concat(common.FromHex("c894222e"), word(64), common.HexToHash("120").Bytes(), first, second)},
	} {
		if got := evidencetest.Calls(output, method)[0]; got.To != want.To || !bytes.Equal(got.Data, want.Data) {
			t.Errorf("%s: got %x to %s, want %x", method, got.Data, got.To, want.Data)
		}
	}
}

func TestDisputeJudgesARecordOffline(t *testing.T) {
	type record = evidence.Record
	asked := func(request string, bodies ...string) func(*record) {
		return func(r *record) { *r = *evidencetest.Record(t, arbitrum, request, bodies...) }
	}
	for name, c := range map[string]struct {
		edit               func(*record)
		want               string
		conflicts, singles int
	}{
		"another body":       {func(r *record) { r.Answers[0].Body = []byte("{}") }, "FAIL.*invalid response hash", 0, 0},
		"another request":    {func(r *record) { r.Request = append(r.Request, ' ') }, "FAIL.*invalid request hash", 0, 0},
		"another deployment": {func(r *record) { r.Deployment[1]++ }, "FAIL.*invalid deployment", 0, 0},
		"another allocation": {func(r *record) { r.Answers[0].Allocation[0]++ }, "FAIL.*signer is not expected", 0, 0},
		"a bad v":            {func(r *record) { r.Answers[0].Attestation.V = 29 }, "FAIL.*invalid v", 0, 0},
		"a bad witness":      {func(r *record) { r.Answers[1].Allocation[0]++ }, `answer 1 \(blamed\) against answer 3`, 1, 1},
		"an own node blamed": {func(r *record) { r.Answers[0].Attestation = nil }, "(?s)is an own node.*" + noDispute, 0, 0},
		"own witnesses":      {func(r *record) { r.Answers[1].Attestation, r.Answers[2].Attestation = nil, nil }, "is an own node", 0, 1},
		"one against one":    {func(r *record) { r.Answers = r.Answers[:2]; r.Answers[0].Blamed = false }, "it may be the right one", 1, 2},
		"no answers":         {func(r *record) { r.Answers = nil }, noDispute, 0, 0},
		"55 days old":        {func(r *record) { r.Time = r.Time.Add(-55 * 24 * time.Hour) }, "young enough", 1, 1},
		"57 days old":        {func(r *record) { r.Time = r.Time.Add(-57 * 24 * time.Hour) }, `FAIL.*\(56 days\)`, 0, 0},
		"an unlisted chain":  {func(r *record) { r.Chain = "near-mainnet" }, "warn.*were not arbitrated", 1, 1},
		"no GraphQL":         {asked("{", wrong, right), "FAIL +request: it cannot be read", 0, 0},
		"unpinned":           {asked(`{"query":"{swaps(block:{number_gte:7}){id amount}}"}`, wrong, right), "FAIL.*latest block", 0, 0},
		"fulltext":           {asked(`{"query":"{swaps(text:\"a\",block:{number:7}){id amount}}"}`, wrong, right), "FAIL.*fulltext", 0, 0},
		"fulltext beside":    {asked(`{"query":"{swaps(block:{number:7}){id amount} s(text:\"a\",block:{number:7}){id}}"}`, wrong, right), "warn.*fulltext", 1, 1},
		"equal answers":      {asked(evidencetest.Request, right, right), "FAIL.*no other answer contradicts", 0, 0},
		"only spelling":      {asked(evidencetest.Request, strings.ReplaceAll(right, ":", ": "), right), "FAIL.*no other answer contradicts", 0, 0},
		"an error":           {asked(evidencetest.Request, `{"errors":[{"message":"pruned"}]}`, right), "FAIL.*no other answer contradicts", 0, 0},
		"two blamed": {func(r *record) {
			asked(evidencetest.Request, wrong, wrong, right, right, right)(r)
			r.Answers[1].Blamed = true
		}, `(?s)answer 1 \(blamed\) against answer 3.*answer 2 \(blamed\) against answer 4`, 2, 2},
	} {
		t.Run(name, func(t *testing.T) {
			r := twoAgainstOne(t)
			c.edit(r)
			output, err := runDispute(t, keep(t, r))
			wantOutcome(t, output, err, c.want, c.conflicts, c.singles)
		})
	}
}

func TestDisputeApprovesNoContractOnARecordsWord(t *testing.T) {
	other := graph.Address{0xba}
	r := evidencetest.Record(t, graph.NewAttestationDomain(42161, other), evidencetest.Request, wrong, right, right)
	output, err := runDispute(t, keepIn(t.TempDir(), other, r))
	wantOutcome(t, output, err, "FAIL +domain: .*where it is "+arbitrumManager.String(), 0, 0)
}

func TestDisputeTellsADamagedRequestFromADamagedAnswer(t *testing.T) {
	path := keep(t, twoAgainstOne(t))
	for _, c := range []struct {
		damage, want string
		calls        int
	}{{wrong, "warn.*left out or damaged", 1}, {evidencetest.Request, "FAIL +request.*must draw", 0}} {
		content, _ := os.ReadFile(path)
		if err := os.WriteFile(path, bytes.Replace(content, []byte(c.damage), []byte(strings.ToUpper(c.damage)), 1), 0o600); err != nil {
			t.Fatal(err)
		}
		output, err := runDispute(t, path)
		wantOutcome(t, output, err, c.want, c.calls, c.calls)
	}
}

func TestDisputeListsAndExtracts(t *testing.T) {
	dir := t.TempDir()
	config, data := filepath.Join(dir, "config.json"), filepath.Join(dir, "data")
	r := twoAgainstOne(t)
	settings := fmt.Sprintf(`{"data_dir": "data", "api_keys": [], "own_indexers": [{"name": "a", "url": "http://127.0.0.1:1", "deployments": [%q]}]}`, r.Deployment)
	if err := os.WriteFile(config, []byte(settings), 0o600); err != nil {
		t.Fatal(err)
	}
	if output, err := runDispute(t, config); err != nil || !strings.Contains(output, "no evidence in "+data) {
		t.Fatalf("%v: %s", err, output)
	}
	r.Path, r.Chain = "a\x1b[2J\u009b\u202e\n  data  0x00", "\x1b]0;b\a"
	keepIn(data, arbitrumManager, r)
	if err := os.WriteFile(evidence.Path(data, evidence.ID{1}), []byte("torn"), 0o600); err != nil {
		t.Fatal(err)
	}
	list, err := runDispute(t, config)
	if !regexp.MustCompile(fmt.Sprintf(`%s .* %s +7 +%s `, r.ID(), r.Deployment, r.Answers[0].Indexer)).MatchString(list) || !strings.Contains(list, "unreadable") || err != nil {
		t.Errorf("%v:\n%s", err, list)
	}
	output, err := runDispute(t, config, r.ID().String(), "--out", filepath.Join(dir, "out"))
	wantOutcome(t, output, err, "Wrote ", 1, 1)
	if strings.ContainsAny(list+output, "\x1b\u009b\u202e\a") {
		t.Errorf("a stranger's text controls the terminal: %q", list+output)
	}
	for name, want := range map[string]string{"request": evidencetest.Request, "response-1": wrong, "response-3": right, "attestation-2": r.Answers[1].Attestation.String()} {
		if got, err := os.ReadFile(filepath.Join(dir, "out", r.ID().String()+"-"+name+".json")); string(got) != want {
			t.Errorf("%s: %v: %s", name, err, got)
		}
	}
	for want, args := range map[string][]string{
		"16 hex digits":      {"../config"},
		"there is no record": {"0000000000000000"},
		"not an evidence":    {"0100000000000000"},
		"need a record's id": {"--out", dir},
		"--rpc: want a URL":  {r.ID().String(), "--rpc", "localhost"},
		"is not set":         {r.ID().String(), "--rpc", "env:GATEWAY_TEST_UNSET"},
		"40 hex digits":      {r.ID().String(), "--fisherman", "0x12"},
		"--out: ":            {r.ID().String(), "--out", config},
	} {
		output, err := runDispute(t, append([]string{config}, args...)...)
		wantOutcome(t, output, err, want, 0, 0)
	}
}

// replies map a view's signature, or eth_chainId, to the members of its reply.
type replies map[string]string

const signedTuple = "(bytes32,bytes32,bytes32,bytes32,bytes32,uint8)"

func result(hex string) string { return fmt.Sprintf(`"result":%q`, common.HexToHash(hex)) }

func selector(signature string) string {
	return fmt.Sprintf("%#x", crypto.Keccak256([]byte(signature))[:4])
}

// fakeManager is a node whose DisputeManager takes r, except as changed.
func fakeManager(t *testing.T, r *evidence.Record, changed replies) (url string) {
	node := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, request *http.Request) {
		var call struct {
			ID     int
			Method string
			Params [1]struct{ Data string }
		}
		if err := json.NewDecoder(request.Body).Decode(&call); err != nil || call.Method != "eth_call" && call.Method != "eth_chainId" {
			t.Errorf("the node got %s: %v", call.Method, err)
		}
		data := call.Params[0].Data
		all := replies{
			"eth_chainId": `"result":"0xa4b1"`, "disputeDeposit()": result("14d1120d7b160000"), "disputePeriod()": result("e10"),
			"getStakeSnapshot(address)": result("1"), "isDisputeCreated(bytes32)": result("0"),
			"areConflictingAttestations(" + signedTuple + "," + signedTuple + ")": result("1"),
		}
		for _, answer := range r.Answers {
			a := answer.Attestation
			if strings.Contains(data, a.R.String()[2:]) {
				all["getAttestationIndexer("+signedTuple+")"] = result(answer.Indexer.String())
			}
			if strings.Contains(data, a.ResponseCID.String()[2:]) {
				domain := eip712.SaltedDomain("Graph Protocol", "0", 42161, arbitrumManager, common.HexToHash("a070ffb1cd7409649bf77822cce74495468e06dbfaef09556838bf188679b9c2"))
				receipt := eip712.New(eip712.TypeHash("Receipt(bytes32 requestCID,bytes32 responseCID,bytes32 subgraphDeploymentID)"))
				all["encodeReceipt((bytes32,bytes32,bytes32))"] = result(graph.Hash(receipt.Word(a.RequestCID).Word(a.ResponseCID).Word(a.Deployment).Digest(domain)).String())
			}
		}
		maps.Copy(all, changed)
		for signature, reply := range all {
			if signature == call.Method || strings.HasPrefix(data, selector(signature)) {
				fmt.Fprintf(w, `{"jsonrpc":"2.0","id":%d,%s}`, call.ID, reply)
			}
		}
	}))
	t.Cleanup(node.Close)
	return node.URL
}

func TestDisputeTriesTheContractsViews(t *testing.T) {
	r := twoAgainstOne(t)
	r.Time = r.Time.Add(-time.Minute)
	path, indexerOf := keep(t, r), "getAttestationIndexer("+signedTuple+")"
	revert := func(data string) string {
		return `"error":{"code":3,"message":"execution reverted","data":"` + data + `"}`
	}
	for want, changed := range map[string]replies{
		"(?s)takes 1.5 GRT.*id    0x":         nil,
		"serves chain 1, but":                 {"eth_chainId": `"result":"0x1"`},
		"has no DisputeManager":               {"disputeDeposit()": `"result":"0x"`},
		`older than two dispute periods \(2s`: {"disputePeriod()": result("1")},
		"under another domain":                {"encodeReceipt((bytes32,bytes32,bytes32))": result("1")},
		"DisputeManagerIndexerNotFound":       {indexerOf: revert(selector("DisputeManagerIndexerNotFound(address)"))},
		"reverts with error 0x01020304\n":     {indexerOf: revert("0x0102030405")},
		"belongs to 0x0+9,":                   {indexerOf: result("9")},
		"DisputeAlreadyCreated":               {"isDisputeCreated(bytes32)": result("1")},
		"DisputeManagerZeroTokens":            {"getStakeSnapshot(address)": result("0")},
		"do not conflict":                     {"areConflictingAttestations(" + signedTuple + "," + signedTuple + ")": result("0")},
		`getStakeSnapshot: bad … +\[2J$`:      {"getStakeSnapshot(address)": `"error":{"code":-1,"message":"bad providers-key \u001b[2J"}`},
	} {
		t.Setenv("NODE", fakeManager(t, r, changed)+"/providers-key")
		output, err := runDispute(t, path, "--rpc", "env:NODE", "--fisherman", graph.Address{0xf1}.String())
		if changed == nil {
			wantOutcome(t, output, err, want, 1, 1)
		} else {
			wantOutcome(t, output, err, want, 0, 0)
		}
	}
}
