package server

import (
	"encoding/hex"
	"math"
	"net/http"
	"strconv"
	"strings"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/dispatch"
)

// longestFresh bounds what a client keeps, where no block rule or finding can reach it.
const longestFresh = 5 * time.Minute

var varyWishes = []string{varyHeaders[0] +
	", Graph-Min-Block, Graph-Max-Seconds-Behind, Graph-Exclude-Indexers, Graph-Prefer-Indexers, Graph-Quorum"}

// readCacheControl ignores unknown directives, and takes an unreadable age for 0, as HTTP asks.
func readCacheControl(header http.Header, wishes *dispatch.Wishes) {
	for _, line := range header["Cache-Control"] {
		for directive := range strings.SplitSeq(line, ",") {
			name, value, _ := strings.Cut(strings.TrimSpace(directive), "=")
			switch strings.ToLower(name) {
			case "no-cache":
				wishes.NoCache = true
			case "no-store":
				wishes.NoStore = true
			case "max-age":
				seconds, _ := strconv.ParseUint(strings.Trim(value, `"`), 10, 64)
				if age := time.Duration(min(seconds, math.MaxInt32)) * time.Second; wishes.MaxAge == nil || age < *wishes.MaxAge {
					wishes.MaxAge = &age
				}
			}
		}
	}
}

func seconds(d time.Duration) string { return strconv.FormatInt(int64(d/time.Second), 10) }

// writeCaching tells how an answer may be kept, and reports whether the client has it already.
func writeCaching(header http.Header, r *http.Request, outcome *dispatch.Outcome) (unchanged bool) {
	if outcome.Cache == dispatch.CacheHit {
		header["Age"] = []string{seconds(outcome.Age)}
	}
	if outcome.Cache == "" || r.Method == http.MethodPost || header["Cache-Control"] != nil {
		return false
	}
	if outcome.HasErrors || !outcome.HasData {
		header.Set("Cache-Control", "no-store")
		return false
	}
	life := min(outcome.Life, outcome.Age+longestFresh)
	if outcome.Cache != dispatch.CacheHit {
		life = max(life-outcome.Age.Truncate(time.Second), 0) // only a hit tells its Age
	}
	var hash graph.Hash
	if outcome.Attestation != nil {
		hash = outcome.Attestation.ResponseCID
	} else {
		hash = graph.Keccak256(outcome.Body)
	}
	// The tag is weak, since the body may be gzipped.
	tag := `"` + hex.EncodeToString(hash[:16]) + `"`
	header["Etag"], header["Cache-Control"], header["Vary"] = []string{"W/" + tag}, []string{"private, max-age=" + seconds(life)}, varyWishes
	known := strings.Join(r.Header["If-None-Match"], ",")
	return known == "*" || strings.Contains(known, tag)
}
