//go:build linux

package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/http"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/config"
	"graphgateway/internal/devnet"
	"graphgateway/tap"
)

// floorVariable holds a floorSpec, and makes this program the floor: a bare
// net/http proxy that only signs, forwards and verifies.
const floorVariable = "GATEWAY_BENCH_FLOOR"

type floorSpec struct {
	Deployment graph.DeploymentID
	Indexers   []floorIndexer
}

type floorIndexer struct {
	ID         graph.IndexerID
	Allocation graph.AllocationID
	URL        string
}

func floorSpecOf(network *devnet.Network) string {
	spec := floorSpec{Deployment: network.Deployment()}
	for _, indexer := range network.Indexers() {
		spec.Indexers = append(spec.Indexers,
			floorIndexer{indexer.ID(), indexer.Allocation(spec.Deployment), indexer.URL() + "subgraphs/id/" + spec.Deployment.String()})
	}
	text, _ := json.Marshal(spec) // it holds only ids and strings
	return string(text)
}

type floor struct {
	floorSpec
	issuer tap.Issuer
	domain graph.AttestationDomain
	fee    graph.Wei
	client *http.Client
}

type envelope struct {
	GraphQLResponse string
	Attestation     graph.Attestation
}

func serveFloor(ctx context.Context, spec, configPath string) error {
	cfg, _, err := config.Load(configPath)
	if err != nil {
		return err
	}
	n := cfg.Network
	f := &floor{
		issuer: tap.Issuer{
			Domain: tap.NewDomain(n.Receipts.ChainID, n.Receipts.Verifier), Key: n.Receipts.Signer, Payer: n.Receipts.Payer, DataService: n.SubgraphService,
		},
		domain: graph.NewAttestationDomain(n.Attestations.ChainID, n.Attestations.DisputeManager),
		fee:    graph.WeiFromGRT(n.QueryFeesTargetUSD * n.FixedGRTPerUSD).Div(3),
		client: &http.Client{Transport: newClient().Transport},
	}
	if err := json.Unmarshal([]byte(spec), &f.floorSpec); err != nil {
		return err
	}
	server := &http.Server{Addr: fmt.Sprint("127.0.0.1:", cfg.PortAPI), Handler: f, ReadHeaderTimeout: time.Minute}
	context.AfterFunc(ctx, func() { _ = server.Close() })
	return server.ListenAndServe()
}

func (f *floor) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	body, err := io.ReadAll(r.Body)
	if err != nil {
		return
	}
	hash, answers := graph.Keccak256(body), make(chan *envelope, len(f.Indexers))
	for _, indexer := range f.Indexers {
		go func() {
			answer, err := f.ask(indexer, body, hash)
			if err != nil {
				answer = nil
			}
			answers <- answer
		}()
	}
	for range f.Indexers {
		if answer := <-answers; answer != nil {
			w.Header().Set("Content-Type", "application/json")
			w.Header().Set("Graph-Attestation", answer.Attestation.String())
			_, _ = io.WriteString(w, answer.GraphQLResponse)
			return
		}
	}
	w.WriteHeader(http.StatusBadGateway)
}

func (f *floor) ask(indexer floorIndexer, body []byte, hash graph.Hash) (*envelope, error) {
	draft := f.issuer.Draft(indexer.ID, indexer.Allocation, f.fee, time.Now())
	receipt, signErr := f.issuer.Sign(&draft)
	request, err := http.NewRequest(http.MethodPost, indexer.URL, bytes.NewReader(body))
	if err = errors.Join(signErr, err); err != nil {
		return nil, err
	}
	request.Header.Set("Content-Type", "application/json")
	request.Header.Set("Tap-Receipt", receipt)
	response, err := f.client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	var answer envelope
	text, err := io.ReadAll(response.Body)
	if err = errors.Join(err, json.Unmarshal(text, &answer)); err != nil {
		return nil, err
	}
	return &answer, f.domain.Verify(&answer.Attestation, indexer.Allocation, f.Deployment, hash, graph.Keccak256([]byte(answer.GraphQLResponse)))
}
