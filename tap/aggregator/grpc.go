package aggregator

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"io"
	"net/http"
	"strings"

	"connectrpc.com/connect"
	"github.com/klauspost/compress/zstd"
	"google.golang.org/protobuf/encoding/protowire"

	"graphgateway/graph"
	"graphgateway/internal/pb/tappb"
	"graphgateway/tap"
)

const (
	// A gRPC message follows a flag that says whether it is compressed, and its length.
	prefixBytes = 5
	// maxWindowBytes is what zstd's format asks every decoder to support.
	maxWindowBytes = 8 << 20
	receiptsField  = 1
)

func isGRPC(r *http.Request) bool {
	return strings.HasPrefix(r.Header.Get("Content-Type"), "application/grpc")
}

// grpcService decompresses requests before connect sees them. Left to itself,
// connect would name the request's compression in the reply, which tap-agent
// refuses, and would inflate an oversized message to its end to report its size.
type grpcService struct {
	server  *Server
	methods map[string]http.Handler
	zstd    *zstd.Decoder
	errors  *connect.ErrorWriter
}

func newGRPCService(server *Server) (*grpcService, error) {
	decoder, err := zstd.NewReader(nil, zstd.WithDecoderMaxWindow(maxWindowBytes),
		zstd.WithDecoderMaxMemory(uint64(max(server.admission.maxBytes, maxWindowBytes))))
	if err != nil {
		return nil, err
	}
	g := &grpcService{server: server, methods: map[string]http.Handler{}, zstd: decoder, errors: connect.NewErrorWriter()}
	for _, service := range []string{"tap_aggregator.v2.TapAggregator", "graph_tally.GraphTallyAggregator"} {
		path := "/" + service + "/AggregateReceipts"
		g.methods[path] = connect.NewUnaryHandler(path, g.aggregateReceipts, connect.WithCompression("gzip", nil, nil))
	}
	return g, nil
}

func (g *grpcService) serve(w http.ResponseWriter, r *http.Request) {
	if err := g.dispatch(w, r); err != nil {
		w.Header().Set("Grpc-Accept-Encoding", "zstd")
		_ = g.errors.Write(w, r, g.status(err)) // the caller has gone
	}
}

func (g *grpcService) dispatch(w http.ResponseWriter, r *http.Request) error {
	method := g.methods[r.URL.Path]
	if method == nil {
		return refuse(unsupported, "there is no method %s", r.URL.Path)
	}
	// The count of receipts below holds for protobuf alone.
	if kind := r.Header.Get("Content-Type"); kind != "application/grpc" && kind != "application/grpc+proto" {
		return refuse(unsupported, "the content type must be application/grpc")
	}
	reply := &heldReply{header: w.Header(), status: http.StatusOK}
	err := g.server.admission.admit(w, r, prefixBytes, func(body []byte) error {
		message, err := g.unpack(body, r.Header.Get("Grpc-Encoding"))
		if err != nil {
			return err
		}
		if err := g.checkCount(message); err != nil {
			return err
		}
		plain := r.Clone(r.Context())
		plain.Header.Del("Grpc-Encoding")
		prefix := binary.BigEndian.AppendUint32([]byte{0}, uint32(len(message)))
		plain.Body = io.NopCloser(io.MultiReader(bytes.NewReader(prefix), bytes.NewReader(message)))
		method.ServeHTTP(reply, plain)
		return nil
	})
	if err == nil {
		w.WriteHeader(reply.status)
		_, _ = reply.WriteTo(w)                   // the caller has gone
		_ = http.NewResponseController(w).Flush() // or a Content-Length would precede the trailers
	}
	return err
}

// heldReply keeps a reply until its request has given back its turn and its
// bytes, so that a caller that does not read holds up nobody.
type heldReply struct {
	bytes.Buffer
	header http.Header
	status int
}

func (h *heldReply) Header() http.Header    { return h.header }
func (h *heldReply) WriteHeader(status int) { h.status = status }

// unpack returns the one message of a request's body.
func (g *grpcService) unpack(body []byte, encoding string) ([]byte, error) {
	if len(body) < prefixBytes || body[0] > 1 || int64(binary.BigEndian.Uint32(body[1:])) != int64(len(body)-prefixBytes) {
		return nil, refuse(malformed, "the body is not one gRPC message")
	}
	if body[0] == 0 {
		return body[prefixBytes:], nil
	}
	if encoding != "zstd" {
		return nil, refuse(unsupported, "compression %q is not supported; use zstd or none", encoding)
	}
	message, err := g.zstd.DecodeAll(body[prefixBytes:], nil)
	switch admission := g.server.admission; {
	case errors.Is(err, zstd.ErrDecoderSizeExceeded), int64(len(message)) > admission.maxBytes:
		return nil, admission.tooLarge()
	case err != nil:
		return nil, refuse(malformed, "zstd: %v", err)
	}
	return message, nil
}

// checkCount comes before decoding, since an empty receipt takes two bytes to
// send and many more to hold.
func (g *grpcService) checkCount(message []byte) error {
	for receipts := 0; len(message) > 0; {
		field, _, size := protowire.ConsumeField(message)
		if size < 0 {
			return refuse(malformed, "the message is not protobuf: %v", protowire.ParseError(size))
		}
		if field == receiptsField {
			receipts++
		}
		if receipts > g.server.options.MaxReceipts {
			return g.server.tooManyReceipts()
		}
		message = message[size:]
	}
	return nil
}

func (g *grpcService) aggregateReceipts(ctx context.Context, request *connect.Request[tappb.RavRequest]) (*connect.Response[tappb.RavResponse], error) {
	b, err := decodeBatch(request.Msg)
	if err != nil {
		return nil, g.status(err)
	}
	rav, err := g.server.issue(ctx, b)
	if err != nil {
		return nil, g.status(err)
	}
	wire, err := rav.MarshalBinary()
	if err != nil {
		return nil, g.status(err)
	}
	return connect.NewResponse(&tappb.RavResponse{Rav: wire}), nil
}

func decodeBatch(request *tappb.RavRequest) (batch, error) {
	b := batch{receipts: make([]tap.SignedReceipt, len(request.Receipts))}
	for i, wire := range request.Receipts {
		receipt := &b.receipts[i]
		err := receipt.UnmarshalBinary(wire)
		if err = errors.Join(err, checkV(&receipt.Signature)); err != nil {
			return b, refuse(malformed, "receipt %d: %v", i, err)
		}
	}
	if request.PreviousRav != nil {
		b.previous = new(tap.SignedRAV)
		err := b.previous.UnmarshalBinary(request.PreviousRav)
		if err = errors.Join(err, checkV(&b.previous.Signature)); err != nil {
			return b, refuse(malformed, "the previous RAV: %v", err)
		}
	}
	return b, nil
}

func checkV(signature *graph.Signature) error {
	if v := signature[64]; v > 1 && v != 27 && v != 28 {
		return errors.New("the signature's v is not 0, 1, 27 or 28")
	}
	return nil
}

func (g *grpcService) status(err error) error {
	r := g.server.refused(err)
	code := connect.CodeInternal
	switch r.reason {
	case malformed:
		code = connect.CodeInvalidArgument
	case failedCheck:
		code = connect.CodeFailedPrecondition
	case tooLarge:
		code = connect.CodeResourceExhausted
	case unsupported:
		code = connect.CodeUnimplemented
	case busy:
		code = connect.CodeUnavailable
	case timedOut:
		code = connect.CodeDeadlineExceeded
	}
	return connect.NewError(code, r)
}
