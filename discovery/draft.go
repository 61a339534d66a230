package discovery

import (
	"slices"

	"graphgateway/graph"
)

// draft builds the successor of a snapshot, copying only what it changes.
type draft struct{ base, next *Snapshot }

func newDraft(base *Snapshot) draft {
	return draft{base, &Snapshot{catalog: base.catalog, indexers: slices.Clone(base.indexers), pages: slices.Clone(base.pages)}}
}

// movedTo returns the snapshot's indexers and indexings under another catalog.
func (s *Snapshot) movedTo(c *catalog) *Snapshot {
	next := emptySnapshot(c)
	next.indexers = s.indexers
	for deployment := range s.AllOffered() {
		i, kept := c.find(deployment.ID)
		if !kept {
			continue
		}
		if !c.describes(i, deployment) {
			indexings := deployment.Indexings
			deployment = c.deployment(i)
			deployment.Indexings = indexings
		}
		if next.pages[i/pageLen] == nil {
			next.pages[i/pageLen] = new(page)
		}
		next.pages[i/pageLen][i%pageLen] = deployment
	}
	return next
}

// withdraw removes what an indexer offered in the base and does not in o.
func (d draft) withdraw(id graph.IndexerID, o *offer) {
	if old := d.base.Indexer(id); old != nil && old.offer != o {
		for _, p := range old.offer.pairs {
			if _, kept := o.find(p.deployment); !kept {
				d.removeIndexing(p.deployment, id)
			}
		}
	}
}

func (d draft) removeIndexer(id graph.IndexerID) {
	d.withdraw(id, &offer{})
	d.next.indexers = slices.DeleteFunc(d.next.indexers, func(x *Indexer) bool { return x.ID == id })
}

func (d draft) setIndexer(indexer *Indexer) {
	if i, ok := d.next.findIndexer(indexer.ID); ok {
		d.next.indexers[i] = indexer
	} else {
		d.next.indexers = slices.Insert(d.next.indexers, i, indexer)
	}
}

func (d draft) setIndexing(id graph.DeploymentID, x *Indexing) {
	deployment := d.edit(id)
	if deployment == nil {
		return
	}
	if i, ok := deployment.findIndexing(x.Indexer.ID); ok {
		deployment.Indexings[i] = x
	} else {
		deployment.Indexings = slices.Insert(deployment.Indexings, i, x)
	}
}

func (d draft) removeIndexing(id graph.DeploymentID, indexer graph.IndexerID) {
	if deployment := d.edit(id); deployment != nil {
		deployment.Indexings = slices.DeleteFunc(deployment.Indexings, func(x *Indexing) bool { return x.Indexer.ID == indexer })
	}
}

// edit returns the draft's own copy of a deployment, or nil if it is unknown.
func (d draft) edit(id graph.DeploymentID) *Deployment {
	i, ok := d.next.catalog.find(id)
	if !ok {
		return nil
	}
	if shared := d.base.pages[i/pageLen]; d.next.pages[i/pageLen] == shared {
		own := new(page)
		if shared != nil {
			*own = *shared
		}
		d.next.pages[i/pageLen] = own
	}
	switch slot := &d.next.pages[i/pageLen][i%pageLen]; *slot {
	case nil:
		*slot = d.next.catalog.deployment(i)
	case d.base.paged(i):
		own := **slot
		own.Indexings = slices.Clone(own.Indexings)
		*slot = &own
	}
	return d.next.paged(i)
}
