package network

import (
	"bytes"
	"encoding/json"

	"graphgateway/internal/lib/peer"
	"graphgateway/internal/lib/rawjson"
)

// networkPage is one answer of the network subgraph. Reading these is most of a
// refresh, so its texts are parts of the reply, and its memory is used again. A
// value of the wrong type is left empty, so that it spoils only its own row.
type networkPage struct {
	meta        peer.Meta
	subgraphs   []subgraphRow
	allocations []allocationRow
	indexers    []indexerRow
	manifests   [][]byte // their ids
	// These are of whichever list it has.
	rows   int
	lastID []byte

	versions []versionRow // of all the subgraphs
	unquoted []byte       // the content of an indexer's envelope
}

type subgraphRow struct {
	id       []byte
	inactive bool
	versions []versionRow
}

type versionRow struct {
	version    peer.Digits
	deployment deploymentRow
}

type deploymentRow struct {
	ipfsHash, network []byte
	startBlock        peer.Digits
}

type allocationRow struct {
	id, tokens     []byte
	legacy, closed bool
	indexer        indexerRow
	deployment     deploymentRow
}

type indexerRow struct{ id, url, stake []byte }

// decode reads a GraphQL reply, bare or in an indexer's envelope.
func (p *networkPage) decode(body []byte) error {
	*p = networkPage{subgraphs: p.subgraphs[:0], allocations: p.allocations[:0], versions: p.versions[:0], unquoted: p.unquoted}
	return peer.ReadAnswer(body, &p.unquoted, p.readData)
}

func (p *networkPage) readData(c *rawjson.Cursor) {
	for key := range c.Members() {
		switch string(key) {
		case "_meta":
			_ = json.Unmarshal(c.Raw(), &p.meta) // ReadAnswer tells of bad syntax
		case "subgraphs":
			for range c.Elements() {
				row := p.readSubgraph(c)
				p.subgraphs, p.rows, p.lastID = append(p.subgraphs, row), p.rows+1, row.id
			}
		case "allocations":
			for range c.Elements() {
				row := readAllocation(c)
				p.allocations, p.rows, p.lastID = append(p.allocations, row), p.rows+1, row.id
			}
		case "indexers":
			for range c.Elements() {
				row := readIndexer(c)
				p.indexers, p.rows, p.lastID = append(p.indexers, row), p.rows+1, row.id
			}
		case "subgraphDeploymentManifests":
			for range c.Elements() {
				id := readIndexer(c).id // its only field
				p.manifests, p.rows, p.lastID = append(p.manifests, id), p.rows+1, id
			}
		}
	}
}

func (p *networkPage) readSubgraph(c *rawjson.Cursor) (row subgraphRow) {
	first := len(p.versions)
	for key := range c.Members() {
		switch string(key) {
		case "id":
			row.id = c.Text()
		case "active":
			row.inactive = string(c.Raw()) == "false"
		case "versions":
			for range c.Elements() {
				p.versions = append(p.versions, readVersion(c))
			}
		}
	}
	row.versions = p.versions[first:]
	return row
}

func readVersion(c *rawjson.Cursor) (row versionRow) {
	for key := range c.Members() {
		switch string(key) {
		case "version":
			row.version = peer.DigitsOf(c.Raw())
		case "subgraphDeployment":
			row.deployment = readDeployment(c)
		}
	}
	return row
}

func readDeployment(c *rawjson.Cursor) (row deploymentRow) {
	for key := range c.Members() {
		switch string(key) {
		case "ipfsHash":
			row.ipfsHash = c.Text()
		case "manifest":
			for key := range c.Members() {
				switch string(key) {
				case "network":
					row.network = c.Text()
				case "startBlock":
					row.startBlock = peer.DigitsOf(c.Raw())
				}
			}
		}
	}
	return row
}

func readAllocation(c *rawjson.Cursor) (row allocationRow) {
	for key := range c.Members() {
		switch string(key) {
		case "id":
			row.id = c.Text()
		case "status":
			status := c.Text()
			row.closed = len(status) > 0 && string(status) != "Active"
		case "isLegacy":
			row.legacy = string(c.Raw()) == "true"
		case "allocatedTokens":
			row.tokens = bytes.Trim(c.Raw(), `"`)
		case "subgraphDeployment":
			row.deployment = readDeployment(c)
		case "indexer":
			row.indexer = readIndexer(c)
		}
	}
	return row
}

func readIndexer(c *rawjson.Cursor) (row indexerRow) {
	for key := range c.Members() {
		switch string(key) {
		case "id":
			row.id = c.Text()
		case "url":
			row.url = c.Text()
		case "stakedTokens":
			row.stake = c.Text()
		}
	}
	return row
}
