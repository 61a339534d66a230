package indexer

import (
	"encoding/json"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"graphgateway/graph"
)

func TestAttestedAnswer(t *testing.T) {
	attestation := attest(allocationKey, testDeployment, testQuery, testBody)
	legacy := *attestation
	legacy.V += 27
	for reply, want := range map[string]*graph.Attestation{
		wrap(testBody, attestation): attestation,
		wrap(testBody, &legacy):     &legacy,
		` { "attestation" : ` + attestation.String() + `, "error": null, "new": [{}],
		"graphQLResponse" : "{\"data\":{\"tokens\":[{\"id\":\"a\\\"\u00e9\\\\<\ud83d\ude00>\"}]}}" } `: attestation,
	} {
		answer, failure := askFor(t, reply, nil)
		if failure != nil || string(answer.Body) != testBody || *answer.Attestation != *want || answer.Errors != nil {
			t.Errorf("%s: got %+v, %v", reply, answer, failure)
		}
	}
}

// Each case is also tried against a known answer, whose shortcut must drop no check.
func TestBadAttestations(t *testing.T) {
	known, failure := askFor(t, attested(testBody), nil)
	if failure != nil {
		t.Fatal(failure)
	}
	good := attest(allocationKey, testDeployment, testQuery, testBody)
	flippedV, wildV := *good, *good
	flippedV.V, wildV.V = 1-good.V, 5
	for _, c := range []struct{ reply, why string }{
		{wrap(testBody, attest(strangerKey, testDeployment, testQuery, testBody)), "recovered signer is not expected"},
		{wrap(testBody, attest(allocationKey, graph.DeploymentID{8}, testQuery, testBody)), "invalid deployment"},
		{wrap(testBody, attest(allocationKey, testDeployment, testQuery+" ", testBody)), "invalid request hash"},
		{wrap(testBody, attest(allocationKey, testDeployment, testQuery, `{"data":{}}`)), "invalid response hash"},
		{wrap(testBody+" ", good), "invalid response hash"},
		{wrap(testBody, &flippedV), "recovered signer is not expected"},
		{wrap(testBody, &wildV), "failed to recover signer: signature has an invalid v"},
		{strings.Replace(attested(testBody), `"v":`, `"w":`, 1), "malformed"},
		{strings.Replace(attested(testBody), `"r":"0x`, `"r":"0x00`, 1), "malformed"},
	} {
		for _, known := range []*Answer{nil, known} {
			_, failure := askFor(t, c.reply, known)
			wantFailure(t, failure, graph.ReasonBadAttestation, "bad attestation: "+c.why)
		}
	}
	_, failure = askFor(t, wrap(testBody, nil), known)
	wantFailure(t, failure, graph.ReasonNoAttestation, "no attestation")
}

func TestKnownAnswer(t *testing.T) {
	client, request := newClient(t, Options{}), newRequest("http://indexer")
	body := withError("Type `Query` has no field `x`")
	winner := received(client, request, []byte(attested(body)))
	known, _ := winner.Verify(nil)

	same := received(client, request, []byte(attested(body)))
	answer, failure := same.Verify(known)
	if failure != nil || same.decoded != nil || string(answer.Body) != body || !slices.Equal(answer.Errors, known.Errors) {
		t.Errorf("an equal body: got %+v, %v", answer, failure)
	}
	answer, failure = received(client, request, []byte(attested(testBody))).Verify(known)
	if failure != nil || string(answer.Body) != testBody || answer.Errors != nil {
		t.Errorf("another body: got %+v, %v", answer, failure)
	}

	winner.Release()
	clear(known.Body) // as the buffer's next user might
	answer, failure = received(client, request, []byte(attested(body))).Verify(known)
	if failure != nil || string(answer.Body) != body {
		t.Errorf("after release: got %+v, %v", answer, failure)
	}

	own := *request
	own.Own = true
	known, _ = received(client, &own, []byte(wrap(testBody, nil))).Verify(nil)
	if answer, failure = received(client, request, []byte(attested(testBody))).Verify(known); failure != nil || answer.Attestation == nil {
		t.Errorf("after an own indexer's: got %+v, %v", answer, failure)
	}
}

func TestUnusableReplies(t *testing.T) {
	for _, c := range []struct {
		reply  string
		reason graph.Reason
		detail string
		blame  Blame
	}{
		{``, graph.ReasonBadResponse, "invalid JSON", BlameIndexer},
		{`<html>`, graph.ReasonBadResponse, "invalid JSON", BlameIndexer},
		{attested(testBody) + "x", graph.ReasonBadResponse, "invalid JSON", BlameIndexer},
		{attested(testBody)[:30], graph.ReasonBadResponse, "invalid JSON", BlameIndexer},
		{testBody, graph.ReasonBadResponse, "missing response", BlameIndexer},
		{`{"graphQLResponse":{}}`, graph.ReasonBadResponse, "unexpected JSON type", BlameIndexer},
		{`{"graphQLResponse":"{}",` + attested(testBody)[1:], graph.ReasonBadResponse, "repeated graphQLResponse", BlameIndexer},
		{`{"error":"down\nfor now"}`, graph.ReasonBadResponse, "down for now", BlameIndexer},
		{"{\"graphQLResponse\":\"{\\\"data\\\":\\\"\xff\\\"}\"}", graph.ReasonBadResponse, "malformed response: invalid UTF-8", BlameIndexer},
		{attested(`{"data":{"a":1,}}`), graph.ReasonBadResponse, "malformed response: invalid JSON", BlameIndexer},
		{attested(`[]`), graph.ReasonBadResponse, "malformed response: unexpected JSON type", BlameIndexer},
		{attested(`{"errors":["x"]}`), graph.ReasonBadResponse, "malformed response: an error has no message", BlameIndexer},
		{wrap(`{"message":"Failed to process query: timeout"}`, nil), graph.ReasonNoAttestation, "no attestation", BlameUnclear},
		{wrap(`{"error":"Invalid query variables provided"}`, nil), graph.ReasonNoAttestation, "no attestation: Invalid query variables provided", BlameQuery},
		{wrap(`{"QueryError":"query parse error"}`, nil), graph.ReasonNoAttestation, "no attestation: query parse error", BlameQuery},
		{wrap(`{"errors":[{"message":"a"},{"message":"b"}]}`, nil), graph.ReasonNoAttestation, "no attestation: a; b", BlameQuery},
	} {
		_, failure := askFor(t, c.reply, nil)
		wantFailure(t, failure, c.reason, c.detail)
		if failure.Blame != c.blame {
			t.Errorf("%s: blame %v", c.reply, failure.Blame)
		}
	}
}

func TestBlockErrors(t *testing.T) {
	const subgraph = "subgraph QmQqLJVgZLcRduoszARzRi12qGheUTWAHFf3ixMeGm2xML "
	for message, want := range map[string]Failure{
		"Failed to decode `block.number_gte` value: `" + subgraph + "has only indexed up to block number 133239690 and data for block number 133239697 is therefore not yet available`": {
			Exclusion: graph.Exclusion{Detail: "missing block: 133239697, latest: 133239690"}, LatestBlock: 133239690},
		"Failed to decode `block.number` value: `" + subgraph + "only has data starting at block number 50 and data for block number 7 is therefore not available`": {
			Exclusion: graph.Exclusion{Detail: "missing block: 7, earliest: 50"}, Lasting: true},
		"Failed to decode `block.hash` value: `no block with that hash found`": {
			Exclusion: graph.Exclusion{Detail: "missing block: no block with that hash found"}, Lasting: true},
	} {
		want.Reason, want.Blame, want.Message, want.Errors = graph.ReasonMissingBlock, BlameUnclear, message, []string{message}
		if _, failure := askFor(t, attested(withError(message)), nil); !reflect.DeepEqual(failure, &want) {
			t.Errorf("got %#v\nwant %#v", failure, &want)
		}
	}
}

func TestUnattestableErrors(t *testing.T) {
	client, request := newClient(t, Options{}), newRequest("http://indexer")
	verify := func(reply string) (*Answer, *Failure) { return received(client, request, []byte(reply)).Verify(nil) }
	for message, blame := range map[string]Blame{
		"The `first` argument must be between 0 and 1000, but is 5000":              BlameQuery,
		"query potentially returns `9` entities or more and thereby exceeds":        BlameQuery,
		"the result size of 9 is larger than the allowed limit of 8":                BlameQuery,
		"Failed to get entities from store: canceling statement due to timeout":     BlameUnclear,
		"Failed to get entities from store: invalid byte sequence for encoding":     BlameQuery,
		"Store error: syntax error in tsquery: has not started syncing yet":         BlameUnclear,
		"Store error: database query timed out":                                     BlameUnclear,
		"Store error: database unavailable":                                         BlameIndexer,
		"Store error: query execution failed: Subgraph has not started syncing yet": BlameIndexer,
		"service is overloaded and can not run the query right now.":                BlameIndexer,
		"the chain was reorganized while executing the query":                       BlameChance,
		"deployment `Qm` does not exist":                                            BlameIndexer,
		"indexing_error":                                                            BlameUnclear,
	} {
		for _, reply := range []string{attested(withError(message)), wrap(withError(message), nil)} {
			_, failure := verify(reply)
			wantFailure(t, failure, graph.ReasonUnattestable, "unattestable response: "+message)
			if failure.Blame != blame {
				t.Errorf("%s: blame %v", message, failure.Blame)
			}
		}
	}

	t.Run("quoted from the client", func(t *testing.T) {
		for _, message := range []string{
			"Type `Query` has no field `indexing_error`",
			"Invalid value provided for argument `first`: String(\"Store error: Query timed out\")",
			"Failed to decode `BigInt` value: `Failed to decode `block.number` value`",
			"Invalid value provided for argument `where`: Object({\"or\": List([])})",
		} {
			if answer, failure := verify(attested(withError(message))); failure != nil || !slices.Equal(answer.Errors, []string{message}) {
				t.Errorf("%s: got %+v, %v", message, answer, failure)
			}
		}
	})
	t.Run("inside data", func(t *testing.T) {
		if answer, failure := verify(attested(`{"data":` + withError("Query timed out") + `}`)); failure != nil || answer.Errors != nil {
			t.Errorf("got %+v, %v", answer, failure)
		}
	})
	t.Run("after a flood of long errors", func(t *testing.T) {
		long := `{"message":"x\n` + strings.Repeat("é", 1000) + `"},`
		_, failure := verify(attested(`{"error\u0073":[` + strings.Repeat(long, 100) + `{"message":"Query timed out"}]}`))
		wantFailure(t, failure, graph.ReasonUnattestable, "unattestable response: Query timed out")
		if first := failure.Errors[0]; len(failure.Errors) != maxErrors || first != "x "+strings.Repeat("é", 127) {
			t.Errorf("kept %d errors, the first %q", len(failure.Errors), first)
		}
	})
}

func TestOwnIndexerAnswers(t *testing.T) {
	const allowed = `{"data":{"a":1},"errors":[{"message":"indexing_error"}]}`
	own := func(status int, reply string) (*Answer, *Failure) {
		request := newRequest(serve(t, replyWith(status, reply)))
		request.Own = true
		return ask(t, newClient(t, Options{}), request, nil) // private addresses are not allowed to strangers here
	}
	for reply, want := range map[string]string{
		testBody: testBody, wrap(testBody, nil): testBody, attested(testBody): testBody, allowed: allowed, "{}": "{}", withError("x"): withError("x"),
	} {
		if answer, failure := own(http.StatusOK, reply); failure != nil || string(answer.Body) != want || answer.Attestation != nil {
			t.Errorf("%s: got %+v, %v", reply, answer, failure)
		}
	}
	_, failure := own(http.StatusOK, wrap(`{"message":"Failed to process query"}`, nil))
	wantFailure(t, failure, graph.ReasonBadResponse, "missing response")
	_, failure = own(http.StatusOK, withError("indexing_error"))
	wantFailure(t, failure, graph.ReasonUnattestable, "unattestable response: indexing_error")
	if _, failure = own(http.StatusBadRequest, `{"error":"number out of range"}`); failure.Blame != BlameQuery || !failure.Verbatim.BadRequest || string(failure.Verbatim.Body) != `{"error":"number out of range"}` {
		t.Errorf("got %#v", failure)
	}
}

func TestIndexedHeader(t *testing.T) {
	hash := `"hash":"` + graph.Hash{9}.String() + `"`
	for header, want := range map[string]*graph.Block{
		`{` + hash + `,"number":123,"timestamp":1700000000}`:          {Number: 123, Hash: graph.Hash{9}, Time: time.Unix(1700000000, 0)},
		`{` + hash + `,"number":123,"timestamp":null}`:                {Number: 123, Hash: graph.Hash{9}},
		`{` + hash + `,"number":123,"timestamp":9223372036854775807}`: {Number: 123, Hash: graph.Hash{9}},
		`{` + hash + `,"number":-1}`:                                  nil,
		`{` + hash + `}`:                                              nil,
		`{"hash":"0x0","number":1}`:                                   nil,
		`null`:                                                        nil,
		``:                                                            nil,
	} {
		url := serve(t, func(w http.ResponseWriter, r *http.Request) {
			w.Header().Set("graph-indexed", header)
			replyWith(http.StatusOK, attested(testBody))(w, r)
		})
		answer, failure := ask(t, newClient(t, Options{AllowPrivate: true}), newRequest(url), nil)
		if failure != nil || !reflect.DeepEqual(answer.Indexed, want) {
			t.Errorf("%s: got %+v, %v", header, answer, failure)
		}
	}
}

// Only the body that the allocation signed can come out of a paid reply.
func FuzzVerify(f *testing.F) {
	for _, seed := range []string{attested(testBody), wrap(withError("Store error: x"), nil), testBody, `{"error":"x"}`} {
		f.Add([]byte(seed), `{"hash":"0x`+strings.Repeat("0", 64)+`","number":1,"timestamp":2}`, false)
	}
	client, paid := newClient(f, Options{}), newRequest("http://indexer")
	winner, _ := received(client, paid, []byte(attested(testBody))).Verify(nil)
	f.Fuzz(func(t *testing.T, raw []byte, indexed string, own bool) {
		request := *paid
		request.Own = own
		var failures []*Failure
		for _, known := range []*Answer{nil, winner} {
			reply := received(client, &request, raw)
			reply.indexed = indexed
			answer, failure := reply.Verify(known)
			switch {
			case failure != nil:
				if !utf8.ValidString(failure.Detail+failure.Message) || max(len(failure.Detail), len(failure.Message)) > maxMessageBytes {
					t.Fatalf("unclean failure %#v", failure)
				}
			case !json.Valid(answer.Body), !own && string(answer.Body) != testBody:
				t.Fatalf("accepted %q", answer.Body)
			}
			failures = append(failures, failure)
			reply.Release()
		}
		if !reflect.DeepEqual(failures[0], failures[1]) {
			t.Fatalf("the known answer changed the verdict: %#v, %#v", failures[0], failures[1])
		}
	})
}
