package indexer

import (
	"encoding/json"
	"fmt"
	"net/http"
	"strings"
	"testing"

	"graphgateway/graph"
)

// swaps returns a typical answer of about size bytes.
func swaps(size int) string {
	var rows []string
	for i, total := 0, 0; total < size; i++ {
		hash := graph.Keccak256([]byte{byte(i), byte(i >> 8)})
		row := fmt.Sprintf(`{"id":"%s#%d","timestamp":"%d","amountUSD":"%d.%d","token":{"symbol":"%s","decimals":18}}`,
			hash, i, 1700000000+i, uint(hash[0])<<(hash[1]%24), uint(hash[2])<<(hash[3]%48), "WETHUSDC"[:3+hash[4]%5])
		rows, total = append(rows, row), total+len(row)
	}
	return `{"data":{"swaps":[` + strings.Join(rows, ",") + `]}}`
}

func eachSize(b *testing.B, name string, setUp func(b *testing.B, envelope []byte) func()) {
	for _, size := range []int{1000, 100_000} {
		b.Run(fmt.Sprintf("%s/%dKB", name, size/1000), func(b *testing.B) {
			envelope := []byte(attested(swaps(size)))
			step := setUp(b, envelope)
			b.SetBytes(int64(len(envelope)))
			b.ReportAllocs()
			for b.Loop() {
				step()
			}
		})
	}
}

func BenchmarkVerify(b *testing.B) {
	client, paid := newClient(b, Options{}), newRequest("http://indexer")
	own := *paid
	own.Own = true
	verify := func(b *testing.B, request *Request, envelope []byte, known *Answer) func() {
		return func() {
			reply := received(client, request, envelope)
			if _, failure := reply.Verify(known); failure != nil {
				b.Fatal(failure)
			}
			reply.Release()
		}
	}
	eachSize(b, "first", func(b *testing.B, envelope []byte) func() { return verify(b, paid, envelope, nil) })
	eachSize(b, "known", func(b *testing.B, envelope []byte) func() {
		known, _ := received(client, paid, envelope).Verify(nil)
		return verify(b, paid, envelope, known)
	})
	// The next two only decode and scan: no hash, no signature.
	eachSize(b, "own", func(b *testing.B, envelope []byte) func() { return verify(b, &own, envelope, nil) })
	eachSize(b, "stdlib", func(b *testing.B, envelope []byte) func() {
		return func() {
			var outer struct{ GraphQLResponse string }
			var inner struct{ Errors []struct{ Message string } }
			if json.Unmarshal(envelope, &outer) != nil || json.Unmarshal([]byte(outer.GraphQLResponse), &inner) != nil {
				b.Fatal("invalid JSON")
			}
		}
	})
}

// BenchmarkSend includes the server's share.
func BenchmarkSend(b *testing.B) {
	eachSize(b, "loopback", func(b *testing.B, envelope []byte) func() {
		client := newClient(b, Options{AllowPrivate: true})
		request := newRequest(serve(b, replyWith(http.StatusOK, string(envelope))))
		request.DeploymentText = request.Deployment.String()
		return func() {
			reply, failure := client.Send(b.Context(), request)
			if failure != nil {
				b.Fatal(failure)
			}
			reply.Release()
		}
	})
}
