package standing

import (
	"bufio"
	"io"
	"math"
	"strconv"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/lib/clock"
)

var attemptBucketsMs = [...]int{5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10000}

// attemptCounts are one pair's metrics. They live in its record, where they cost a
// twentieth of labelled collectors and disappear with it.
type attemptCounts struct {
	ok, err uint32
	sumMs   float64
	buckets [len(attemptBucketsMs)]uint32 // cumulative
}

// Count adds an attempt to its pair's metrics.
func (p *Page) Count(id graph.IndexerID, ok bool, latency time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.record(id).counts.add(ok, latency)
}

func (c *attemptCounts) add(ok bool, latency time.Duration) {
	if c.ok+c.err == math.MaxUint32 {
		*c = attemptCounts{} // to Prometheus, a restart
	}
	if ok {
		c.ok++
	} else {
		c.err++
	}
	ms := clock.Milliseconds(latency)
	c.sumMs += ms
	for i, bound := range attemptBucketsMs {
		if ms <= float64(bound) {
			c.buckets[i]++
		}
	}
}

var pairFamilies = []struct {
	name, kind, help string
	write            func(*series, *attemptCounts)
}{
	{"gw_indexer_query_ok", "counter", "Indexer requests answered.", func(s *series, c *attemptCounts) { s.count("", "", c.ok) }},
	{"gw_indexer_query_err", "counter", "Indexer requests failed.", func(s *series, c *attemptCounts) { s.count("", "", c.err) }},
	{"gw_indexer_query_duration", "histogram", "Time of an indexer request, in milliseconds.", (*series).histogram},
}

// WritePairMetrics writes the metrics that are labelled by pair, in Prometheus's
// text format. A registry would first build them all, which takes more memory
// than the rest of the gateway.
func (b *Book) WritePairMetrics(w io.Writer) error {
	s := series{out: bufio.NewWriterSize(w, 32<<10)}
	var copies []record
	for _, family := range pairFamilies {
		s.name = family.name
		_, _ = s.out.WriteString("# HELP " + s.name + " " + family.help + "\n# TYPE " + s.name + " " + family.kind + "\n")
		for _, page := range b.all() {
			// Copied, so that a slow scraper holds no lock.
			copies = page.appendRecords(copies[:0])
			for i := range copies {
				// Ids need no escaping.
				s.labels = `{deployment="` + page.text + `",indexer="` + copies[i].indexer.String() + `"`
				family.write(&s, &copies[i].counts)
			}
		}
	}
	return s.out.Flush() // it keeps the first error
}

func (p *Page) appendRecords(copies []record) []record {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, r := range p.records {
		copies = append(copies, *r)
	}
	return copies
}

// series writes the samples of one pair in one family.
type series struct {
	out          *bufio.Writer
	name, labels string // labels are not closed yet
}

var bucketLabels = func() (labels [len(attemptBucketsMs)]string) {
	for i, bound := range attemptBucketsMs {
		labels[i] = `,le="` + strconv.Itoa(bound) + `"`
	}
	return labels
}()

func (s *series) histogram(c *attemptCounts) {
	for i, label := range bucketLabels {
		s.count("_bucket", label, c.buckets[i])
	}
	s.count("_bucket", `,le="+Inf"`, c.ok+c.err)
	s.end(strconv.AppendFloat(s.begin("_sum", ""), c.sumMs, 'g', -1, 64))
	s.count("_count", "", c.ok+c.err)
}

func (s *series) count(suffix, lastLabel string, value uint32) {
	s.end(strconv.AppendUint(s.begin(suffix, lastLabel), uint64(value), 10))
}

func (s *series) begin(suffix, lastLabel string) []byte {
	return append(append(append(append(append(s.out.AvailableBuffer(), s.name...), suffix...), s.labels...), lastLabel...), "} "...)
}

func (s *series) end(line []byte) { _, _ = s.out.Write(append(line, '\n')) }
