package publish

import (
	"encoding/json"
	"fmt"
	"log/slog"
	"maps"
	"math/rand/v2"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
)

const sampleURL = "https://node.example/"

var testKey, _ = graph.ParseSigningKey(fmt.Sprintf("0x%064x", 1))

func walkOf(dir string) *walk {
	return &walk{signer: testKey.Address(), read: func(name string, _ int64) ([]byte, error) { return os.ReadFile(filepath.Join(dir, name)) }}
}

func open(t *testing.T, dir string) *Chain {
	t.Helper()
	c, err := OpenChain(dir, testKey, sampleURL, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	return c
}

func update(t *testing.T, c *Chain, holdings ...discovery.Holding) bool {
	t.Helper()
	changed, err := c.Update(holdings)
	if err != nil {
		t.Fatal(err)
	}
	return changed
}

func TestAFollowerAlwaysEndsWhereThePublisherIs(t *testing.T) {
	t.Parallel()
	random, dir := rand.New(rand.NewPCG(1, 1)), t.TempDir()
	c, followed := open(t, dir), &state{}
	for round := range 60 {
		var holdings []discovery.Holding
		for i := range 6 {
			if random.IntN(3) > 0 {
				holdings = append(holdings, discovery.Holding{ID: graph.DeploymentID{1, byte(i)}, Chain: fmt.Sprint(random.IntN(3)), Health: discovery.Health(random.IntN(3))})
			}
		}
		if round%20 == 19 {
			c.files = restartFiles
		}
		if update(t, c, holdings...); random.IntN(3) > 0 {
			continue
		}
		var err error
		if followed, err = walkOf(dir).advance(followed); err != nil || !reflect.DeepEqual(followed, c.state) {
			t.Fatalf("round %d: %v\n got %+v\nwant %+v", round, err, followed, c.state)
		}
	}
	if files, _ := os.ReadDir(dir); len(files) > 7 {
		t.Errorf("%d files are left after a new start", len(files))
	}
}

func TestOnlyNewsIsPublished(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		dir := t.TempDir()
		c, h := open(t, dir), discovery.Holding{ID: graph.DeploymentID{1}, Chain: "mainnet"}
		update(t, c, h)
		h.EarliestBlock++
		if update(t, c, h, discovery.Holding{ID: graph.DeploymentID{2}, Chain: "mainnet", Syncing: true}) {
			t.Error("pruning, or a copy that is syncing, was published")
		}
		if time.Sleep(pruneEvery); !update(t, c, h) || update(t, open(t, dir), h) {
			t.Error("want pruning published after an hour, and nothing after a restart")
		}
		other, _ := graph.ParseSigningKey(fmt.Sprintf("0x%064x", 2))
		if _, err := OpenChain(dir, other, sampleURL, slog.Default()); err == nil {
			t.Error("another key took over the folder")
		}
	})
}

func TestAPublishersOwnMistakesAreRefused(t *testing.T) {
	t.Parallel()
	many := make([]entry, maxDeployments+1)
	for i := range many {
		many[i].Deployment = graph.DeploymentID{1, byte(i), byte(i >> 8)}
	}
	for want, edit := range map[string]func(batch, *advertisement, *head){
		"query URL must":   func(_ batch, a *advertisement, _ *head) { a.URL = "file:///etc/passwd" },
		"context is long":  func(_ batch, a *advertisement, _ *head) { a.Context = strings.Repeat("x", 101) },
		"an hour ahead":    func(_ batch, _ *advertisement, h *head) { h.TimeMs = time.Now().Add(2 * time.Hour).UnixMilli() },
		"needs a deploym":  func(b batch, a *advertisement, _ *head) { a.Entries = b.add([]byte(`{"entries":[{}]}`)) },
		"over 50000":       func(b batch, a *advertisement, _ *head) { a.Entries = b.addChunks(many) },
		"expected address": func(b batch, a *advertisement, h *head) { file, _ := seal(testKey, *h); a.Previous = b.add(file) },
		"unread files": func(b batch, a *advertisement, _ *head) {
			for range maxWalkFiles {
				file, _ := json.Marshal(chunk{Next: a.Entries})
				a.Entries = b.add(file)
			}
		},
	} {
		files, ad, newest := batch{}, advertisement{URL: sampleURL}, head{TimeMs: 1}
		edit(files, &ad, &newest)
		file, _ := seal(testKey, ad)
		newest.Advertisement = files.add(file)
		w := walk{signer: testKey.Address(), read: func(name string, _ int64) ([]byte, error) {
			if hash, err := graph.ParseHash(name); err == nil {
				return files[hash], nil
			}
			return seal(testKey, newest)
		}}
		if got, err := w.advance(&state{}); err == nil || !strings.Contains(strings.Replace(err.Error(), "longer", "long", 1), want) || got.URL != "" {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

// The samples are version 1 of a publisher's folder, and of a follower's place in it.
func TestTheSamplesOpen(t *testing.T) {
	t.Parallel()
	want := map[graph.DeploymentID]placed{
		{1}: {"mainnet", metadata{"mainnet", 7, "failed"}},
		{3}: {"gnosis", metadata{"gnosis", 0, "healthy"}},
	}
	walked, err := walkOf("testdata/chain").advance(&state{})
	if err != nil || walked.URL != sampleURL || !maps.Equal(walked.Deployments, want) {
		t.Errorf("got %+v, %v", walked, err)
	}
	saved, err := (&Follower{opts: Options{DataDir: "testdata"}}).load(&publisher{Source: Source{Address: testKey.Address()}})
	if err != nil || !reflect.DeepEqual(saved, walked) {
		t.Errorf("got %+v, %v", saved, err)
	}
}
