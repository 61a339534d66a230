package server

import (
	"cmp"
	"math"
	"net/http"
	"net/url"
	"strconv"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
	"graphgateway/internal/lib/text"
)

const (
	// maxEcho bounds a client's text that is quoted back or logged.
	maxEcho   = 128
	maxListed = 100
)

func (s *Server) readTarget(r *http.Request) (dispatch.Target, *dispatch.Error) {
	if spelled := r.PathValue("subgraph"); spelled != "" {
		return subgraphTarget(spelled)
	}
	if spelled := r.PathValue("deployment"); spelled != "" {
		return s.deploymentTarget(spelled, r.PathValue("indexer"))
	}
	name := r.PathValue("name")
	return dispatch.Target{Alias: name, Text: text.Clip(name, maxEcho)}, nil
}

func subgraphTarget(spelled string) (dispatch.Target, *dispatch.Error) {
	id, err := graph.ParseSubgraphID(spelled)
	if err == nil {
		return dispatch.Target{Subgraph: &id, Text: spelled}, nil
	}
	detail := "invalid subgraph ID: " + text.Clip(spelled, maxEcho)
	if _, err := graph.ParseDeploymentID(spelled); err == nil {
		detail += " (this is a deployment ID: use /api/deployments/id/)"
	}
	return dispatch.Target{}, dispatch.NotFound(detail)
}

func (s *Server) deploymentTarget(spelled, indexer string) (dispatch.Target, *dispatch.Error) {
	id, err := graph.ParseDeploymentID(spelled)
	if err != nil {
		detail := "invalid deployment ID: " + text.Clip(spelled, maxEcho)
		// Any short word is valid base58, so only a likely length earns the hint.
		if _, err := graph.ParseSubgraphID(spelled); err == nil && len(spelled) >= 40 {
			detail += " (this is a subgraph ID: use /api/subgraphs/id/)"
		}
		return dispatch.Target{}, dispatch.NotFound(detail)
	}
	target := dispatch.Target{Deployment: &id, Text: spelled}
	if indexer != "" {
		address, err := s.readIndexer(indexer)
		if err != nil {
			return target, dispatch.BadQuery("invalid indexer address: " + err.Error())
		}
		target.Indexer = &address
	}
	return target, nil
}

// readWishes refuses a header that it cannot read: ignoring it would serve what
// the client ruled out.
func (s *Server) readWishes(header http.Header) (dispatch.Wishes, *dispatch.Error) {
	var wishes dispatch.Wishes
	for _, value := range header["Graph-Min-Block"] {
		block, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return wishes, dispatch.BadQuery("graph-min-block must be a block number in decimal")
		}
		wishes.MinBlock = max(wishes.MinBlock, block)
	}
	for _, value := range header["Graph-Max-Seconds-Behind"] {
		seconds, err := strconv.ParseUint(value, 10, 64)
		if err != nil {
			return wishes, dispatch.BadQuery("graph-max-seconds-behind must be a whole number of seconds")
		}
		if limit := time.Duration(min(seconds, math.MaxInt32)) * time.Second; wishes.MaxBehind == nil || limit < *wishes.MaxBehind {
			wishes.MaxBehind = &limit
		}
	}
	for _, value := range header["Graph-Quorum"] {
		if value != "2" && value != "3" {
			return wishes, dispatch.BadQuery("graph-quorum must be 2 or 3")
		}
		wishes.Quorum = max(wishes.Quorum, int(value[0]-'0'))
	}
	readCacheControl(header, &wishes)
	var refusal *dispatch.Error
	if wishes.Excluded, refusal = s.readIndexers(header["Graph-Exclude-Indexers"], "graph-exclude-indexers"); refusal != nil {
		return wishes, refusal
	}
	wishes.Preferred, refusal = s.readIndexers(header["Graph-Prefer-Indexers"], "graph-prefer-indexers")
	return wishes, refusal
}

// readPin takes back the header that a pinned answer came with.
func readPin(header http.Header) (uint64, *dispatch.Error) {
	block, err := strconv.ParseUint(cmp.Or(header.Get(pinHeader), "0"), 10, 31)
	if err != nil {
		return 0, dispatch.BadQuery("graph-pinned-block must be a block number in decimal")
	}
	return block, nil
}

// readIndexer reads an address, or the name of an own indexer or a partner.
func (s *Server) readIndexer(spelled string) (graph.IndexerID, error) {
	id, err := graph.ParseIndexerID(spelled)
	if err != nil {
		name, _ := url.PathUnescape(spelled) // as graph-indexer-name spells it
		if id, known := s.opts.Dispatcher.Named(name); known {
			return id, nil
		}
	}
	return id, err
}

func (s *Server) readIndexers(values []string, name string) (indexers []graph.IndexerID, _ *dispatch.Error) {
	for _, value := range values {
		for address := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' || r == ' ' || r == '\t' }) {
			indexer, err := s.readIndexer(address)
			if err != nil {
				return nil, dispatch.BadQuery(name + " must list addresses, or names of own indexers: " + err.Error())
			}
			if indexers = append(indexers, indexer); len(indexers) > maxListed {
				return nil, dispatch.BadQuery(name + " may list at most " + strconv.Itoa(maxListed) + " addresses")
			}
		}
	}
	return indexers, nil
}
