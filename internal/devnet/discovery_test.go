package devnet

import (
	"context"
	"net/url"
	"testing"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
)

func (h *harness) discover(options discovery.Options) *discovery.Service {
	for _, trusted := range h.TrustedIndexers() {
		options.TrustedIndexers = append(options.TrustedIndexers, discovery.TrustedIndexer{URL: h.parse(trusted.URL()), Token: trusted.Token()})
	}
	options.IndexerClient, options.TrustedClient = h.client, h.client
	service, err := discovery.New(options)
	if err != nil {
		h.t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	stopped := make(chan struct{})
	go func() {
		defer close(stopped)
		_ = service.Run(ctx) // only ever the cancellation
	}()
	h.t.Cleanup(func() {
		cancel()
		<-stopped
	})
	return service
}

func (h *harness) parse(text string) *url.URL {
	parsed, err := url.Parse(text)
	if err != nil {
		h.t.Fatal(err)
	}
	return parsed
}

func TestDiscoveryReadsTheWholeNetwork(t *testing.T) {
	// Each filler indexer has more deployments than one /cost request may name.
	options := Options{Topology: Topology{Subgraphs: 600, Deployments: 700, Pairs: 630, Indexers: 3}}
	onFakeTime(t, options, func(t *testing.T, h *harness, i *Indexer) {
		main, unpublished, wrong := h.Deployment(), h.AddUnpublished(), WrongPOI(h.Deployment(), 5000)
		h.TrustedIndexers()[0].SetDown(true)
		h.Indexer("bravo").SetFault(FaultWrongPOI)
		service := h.discover(discovery.Options{
			Blocklist: []graph.BlockRule{{Deployment: main, PublicPOI: &wrong, Block: 5000}},
			OwnIndexers: []discovery.OwnIndexer{
				{Name: "plain", URL: h.parse(i.GraphNodeURL()), Deployments: []graph.DeploymentID{main}},
				{Name: "free", URL: h.parse(i.URL()), Token: i.Token(), Deployments: []graph.DeploymentID{main}},
			},
		})
		time.Sleep(10 * time.Second)
		snapshot := service.Snapshot()
		if snapshot == nil {
			t.Fatal("no snapshot")
		}
		usable, priced := 0, 0
		for d := range snapshot.Deployments() {
			for _, indexing := range d.Indexings {
				if indexing.Excluded == nil {
					usable++
				}
				if indexing.Cost != nil {
					priced++
				}
			}
		}
		want(t, "usable: filler, unpublished, main without bravo, own", usable, 630+6+5+2)
		want(t, "priced: all but foxtrot and own", priced, 630+5+5)
		want(t, "subgraphs of the unpublished deployment", len(snapshot.Deployment(unpublished).Subgraphs), 0)

		i.Reallocate()
		<-service.Refresh(i.ID(), true)
		want(t, "allocation", service.Snapshot().Deployment(main).Indexing(i.ID()).Allocation, i.Allocation(main))
	})
}
