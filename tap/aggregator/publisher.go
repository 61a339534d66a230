package aggregator

import (
	"sync"
	"time"

	"graphgateway/graph"
	"graphgateway/tap"
)

const (
	publishInterval = 10 * time.Second
	// maxCollections is a generation of the publisher's memory. Forgetting a
	// collection costs one record too many.
	maxCollections = 1 << 16
)

// publisher keeps callers from filling the topic. Readers want only a
// collection's greatest value, so a repeat is not published; and since subsets of
// a few receipts make endless rising values, those are coalesced.
type publisher struct {
	signer  graph.Address
	publish func(signer graph.Address, collection graph.Hash, value graph.Wei)

	mu              sync.Mutex
	greatest, older map[tap.CollectionID]graph.Wei
	// held has the collections published since the last flush, each with the
	// value that waits for the next one, or zero.
	held map[tap.CollectionID]graph.Wei
}

func newPublisher(signer graph.Address, publish func(graph.Address, graph.Hash, graph.Wei)) *publisher {
	if publish == nil {
		publish = func(graph.Address, graph.Hash, graph.Wei) {}
	}
	return &publisher{signer: signer, publish: publish, greatest: map[tap.CollectionID]graph.Wei{}, held: map[tap.CollectionID]graph.Wei{}}
}

func (p *publisher) offer(collection tap.CollectionID, value graph.Wei) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if value.Cmp(p.greatest[collection].Max(p.older[collection])) <= 0 {
		return
	}
	if len(p.greatest) >= maxCollections {
		p.older, p.greatest = p.greatest, map[tap.CollectionID]graph.Wei{}
	}
	p.greatest[collection] = value
	if held, recent := p.held[collection]; recent {
		p.held[collection] = held.Max(value)
		return
	}
	if len(p.held) < maxCollections {
		p.held[collection] = graph.Wei{}
	}
	p.publish(p.signer, graph.Hash(collection), value)
}

func (p *publisher) flush() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for collection, value := range p.held {
		if value.IsZero() {
			delete(p.held, collection)
			continue
		}
		p.held[collection] = graph.Wei{}
		p.publish(p.signer, graph.Hash(collection), value)
	}
}
