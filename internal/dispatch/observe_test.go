package dispatch

import (
	"bytes"
	"fmt"
	"testing"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/graphql"
	"graphgateway/internal/indexer"
)

// BenchmarkCompare is the worst case: three bodies that differ only in their last byte.
func BenchmarkCompare(b *testing.B) {
	for _, size := range []int{1000, 100_000} {
		b.Run(fmt.Sprint(size), func(b *testing.B) {
			s := &search{plan: &plan{likely: &version{Deployment: &discovery.Deployment{}}, request: &graphql.Request{}}, wording: &wording{}}
			for i := range byte(3) {
				c := &candidate{version: s.likely, indexing: &discovery.Indexing{Indexer: &discovery.Indexer{ID: graph.IndexerID{i}}}}
				answer := &indexer.Answer{Body: append(bytes.Repeat([]byte("x"), size), i), HasData: true}
				s.attempts = append(s.attempts, &attempt{candidate: c, wording: s.wording, answer: answer, ended: true})
			}
			for b.Loop() {
				if s.round(0).Match != AtOdds {
					b.Fatal("no difference found")
				}
			}
		})
	}
}
