// Package devpanel holds the console's switches under `gateway dev`: faults for the
// local network's indexers and broker, and a trickle of queries to watch them by.
//
// It answers only requests for a loopback host, and changes nothing for a page
// from another origin.
package devpanel

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"sync"

	"graphgateway/graph"
	"graphgateway/internal/devnet"
)

const maxBodyBytes = 1 << 10

// Panel serves /dev/. Run sends its queries.
type Panel struct {
	network    *devnet.Network
	gatewayURL string
	patterns   []string
	mux        http.ServeMux
	origins    http.CrossOriginProtection

	mu        sync.Mutex
	traffic   bool
	kafkaDown bool
	recent    []outcome // oldest first
}

// New returns the panel of a network, and of the gateway whose public port is at gatewayURL.
func New(network *devnet.Network, gatewayURL string) *Panel {
	p := &Panel{network: network, gatewayURL: gatewayURL}
	p.handle("GET /dev/state", func(*http.Request) error { return nil })
	p.handle("PUT /dev/indexers/{name}", p.setFault)
	p.handle("PUT /dev/switches", p.setSwitches)
	return p
}

// Patterns lists the routes, as http.ServeMux spells them.
func (p *Panel) Patterns() []string { return p.patterns }

func (p *Panel) ServeHTTP(w http.ResponseWriter, r *http.Request) { p.mux.ServeHTTP(w, r) }

// handle adds a route that makes a change and then answers with the state.
func (p *Panel) handle(pattern string, change func(*http.Request) error) {
	p.patterns = append(p.patterns, pattern)
	p.mux.HandleFunc(pattern, func(w http.ResponseWriter, r *http.Request) {
		r.Body = http.MaxBytesReader(w, r.Body, maxBodyBytes)
		if err := p.checkOrigin(r); err != nil {
			reply(w, http.StatusForbidden, map[string]string{"error": err.Error()})
		} else if err := change(r); err != nil {
			reply(w, http.StatusBadRequest, map[string]string{"error": err.Error()})
		} else {
			reply(w, http.StatusOK, p.state())
		}
	})
}

// checkOrigin looks at the host too, since any site can point its name at loopback.
func (p *Panel) checkOrigin(r *http.Request) error {
	host := (&url.URL{Host: r.Host}).Hostname()
	if address, _ := netip.ParseAddr(host); host != "localhost" && !address.IsLoopback() {
		return errors.New("the switches answer only at localhost or a loopback address")
	}
	return p.origins.Check(r)
}

func reply[T any](w http.ResponseWriter, status int, body T) {
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(status)
	_ = json.NewEncoder(w).Encode(body) // fails only if the client has left
}

func decode[T any](r *http.Request) (body T, err error) {
	decoder := json.NewDecoder(r.Body)
	decoder.DisallowUnknownFields()
	if err := decoder.Decode(&body); err != nil {
		return body, fmt.Errorf("the body is not the JSON that this route takes: %w", err)
	}
	return body, nil
}

func (p *Panel) setFault(r *http.Request) error {
	indexer := p.network.Indexer(r.PathValue("name"))
	if indexer == nil {
		return errors.New("no indexer has this name: /dev/state lists them")
	}
	body, err := decode[struct{ Fault devnet.Fault }](r)
	if err != nil {
		return err
	}
	if !slices.Contains(devnet.Faults(), body.Fault) {
		return fmt.Errorf("fault must be one of %v", devnet.Faults())
	}
	indexer.SetFault(body.Fault)
	return nil
}

func (p *Panel) setSwitches(r *http.Request) error {
	body, err := decode[struct {
		Traffic   *bool `json:"traffic"`
		KafkaDown *bool `json:"kafka_down"`
	}](r)
	if err != nil {
		return err
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if body.KafkaDown != nil {
		if p.network.KafkaAddr() == "" {
			return errors.New("this network has no Kafka broker")
		}
		p.kafkaDown = *body.KafkaDown
		p.network.SetKafkaDown(p.kafkaDown)
	}
	if body.Traffic != nil {
		p.traffic = *body.Traffic
	}
	return nil
}

type state struct {
	APIKey    string           `json:"api_key"`
	Subgraph  graph.SubgraphID `json:"subgraph"`
	Query     string           `json:"query"`
	Faults    []devnet.Fault   `json:"faults"`
	Indexers  []indexerState   `json:"indexers"`
	Traffic   bool             `json:"traffic"`
	KafkaDown bool             `json:"kafka_down"`
	Recent    []outcome        `json:"recent"`
}

type indexerState struct {
	ID    graph.IndexerID `json:"id"`
	Name  string          `json:"name"`
	Fault devnet.Fault    `json:"fault"`
}

func (p *Panel) state() state {
	s := state{APIKey: devnet.APIKey, Subgraph: p.network.Subgraph(), Query: query, Faults: devnet.Faults()}
	for _, indexer := range p.network.Indexers() {
		s.Indexers = append(s.Indexers, indexerState{indexer.ID(), indexer.Name(), indexer.Fault()})
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	s.Traffic, s.KafkaDown, s.Recent = p.traffic, p.kafkaDown, append([]outcome{}, p.recent...)
	return s
}
