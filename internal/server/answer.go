package server

import (
	"bytes"
	"encoding/base64"
	"encoding/hex"
	"encoding/json"
	"net/http"
	"net/url"
	"strconv"
	"sync"

	"github.com/klauspost/compress/gzip"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

// worthCompressing is about one packet: a smaller body arrives no sooner gzipped.
const worthCompressing = 1400

// maxRequestInHeader keeps a reply's headers within the 4 KB that nginx allows by default.
const maxRequestInHeader = 1024

const pinHeader = "Graph-Pinned-Block"

var varyHeaders = []string{"Accept, Accept-Encoding, Authorization, Origin"}

// writeOutcome sends the indexer's bytes as they are, or the error.
func (s *Server) writeOutcome(w http.ResponseWriter, r *http.Request, outcome *dispatch.Outcome) {
	header := w.Header()
	if outcome.Deployment != "" {
		header["Graph-Deployment"] = []string{outcome.Deployment}
		header["Graph-Receipts"] = []string{receiptsHeader(outcome.Receipts)}
	}
	if outcome.Cache != "" {
		header["Graph-Cache"] = []string{string(outcome.Cache)}
	}
	if outcome.Err != nil {
		s.writeError(w, r, outcome.Err)
		return
	}
	header["Graph-Indexer"] = []string{outcome.Indexer}
	if outcome.IndexerName != "" {
		header["Graph-Indexer-Name"] = []string{url.PathEscape(outcome.IndexerName)}
	}
	header["Graph-Agreement"] = []string{strconv.Itoa(len(outcome.Vouchers))}
	if outcome.PinnedBlock > 0 {
		header.Set(pinHeader, strconv.FormatUint(outcome.PinnedBlock, 10))
		if len(outcome.PinnedRequest) <= maxRequestInHeader {
			header.Set("Graph-Request", base64.StdEncoding.EncodeToString(outcome.PinnedRequest))
		}
	}
	if outcome.Behind != nil {
		header["Graph-Seconds-Behind"] = []string{seconds(*outcome.Behind)}
	}
	if outcome.Attestation != nil {
		header["Graph-Attestation"] = []string{outcome.Attestation.String()}
	}
	if outcome.Indexed != nil {
		header["Graph-Indexed"] = []string{indexedHeader(outcome.Indexed)}
	}
	if r.Method != http.MethodPost {
		header["Vary"] = varyHeaders
	}
	if writeCaching(header, r, outcome) {
		w.WriteHeader(http.StatusNotModified)
		return
	}
	status, contentType := http.StatusOK, jsonType
	if wantsStatuses(r) {
		if contentType = graphQLResponseType; outcome.HasErrors && dataOf(outcome.Body) == nil {
			status = http.StatusBadRequest
		}
	}
	if outcome.BadRequest {
		status = http.StatusBadRequest
	}
	body := outcome.Body
	if len(body) >= worthCompressing && accepts(r.Header["Accept-Encoding"], "gzip") {
		compressed := s.compressor.compress(body)
		defer s.compressor.recycle(compressed)
		header["Content-Encoding"], body = []string{"gzip"}, compressed.Bytes()
	}
	header["Content-Type"] = []string{contentType}
	header["Content-Length"] = []string{strconv.Itoa(len(body))}
	w.WriteHeader(status)
	_, _ = w.Write(body) // a client that has left is not an error of ours
}

// dataOf returns an answer's data, or nil if graph-node refused the query outright.
func dataOf(body []byte) json.RawMessage {
	var response struct{ Data json.RawMessage }
	if json.Unmarshal(body, &response) != nil {
		return nil
	}
	return response.Data
}

func receiptsHeader(receipts []dispatch.Receipt) string {
	out := append(make([]byte, 0, 768), '[')
	for i, r := range receipts {
		if i > 0 {
			out = append(out, ',')
		}
		out = hex.AppendEncode(append(out, `{"indexer":"0x`...), r.Indexer[:])
		out = hex.AppendEncode(append(out, `","allocation":"0x`...), r.Allocation[:])
		out = append(append(out, `","value":"`...), r.Value.String()...)
		out = hex.AppendEncode(append(out, `","digest":"0x`...), r.Digest[:])
		out = append(out, `"}`...)
	}
	return string(append(out, ']'))
}

// indexedHeader is rebuilt from the parsed block, so no indexer's text reaches a header.
func indexedHeader(block *graph.Block) string {
	out := hex.AppendEncode(append(make([]byte, 0, 144), `{"hash":"0x`...), block.Hash[:])
	out = strconv.AppendUint(append(out, `","number":`...), block.Number, 10)
	out = append(out, `,"timestamp":`...)
	if block.Time.IsZero() {
		return string(append(out, "null}"...))
	}
	return string(append(strconv.AppendInt(out, block.Time.Unix(), 10), '}'))
}

// compressor pools gzip writers, which are far larger than most answers.
type compressor struct{ writers, buffers sync.Pool }

func (c *compressor) compress(body []byte) *bytes.Buffer {
	out, ok := c.buffers.Get().(*bytes.Buffer)
	if !ok {
		out = new(bytes.Buffer)
	}
	writer, ok := c.writers.Get().(*gzip.Writer)
	if !ok {
		writer, _ = gzip.NewWriterLevel(nil, gzip.BestSpeed) // the level is valid
	}
	writer.Reset(out)
	_, _ = writer.Write(body) // writing to memory cannot fail
	_ = writer.Close()
	writer.Reset(nil)
	c.writers.Put(writer)
	return out
}

func (c *compressor) recycle(buffer *bytes.Buffer) {
	if buffer.Cap() <= 1<<20 {
		buffer.Reset()
		c.buffers.Put(buffer)
	}
}
