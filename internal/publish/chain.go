package publish

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"log/slog"
	"maps"
	"net/http"
	"os"
	"path"
	"path/filepath"
	"slices"
	"time"

	"graphgateway/discovery"
	"graphgateway/graph"
	"graphgateway/internal/lib/atomicfile"
)

const (
	// A chain starts anew at these sizes, well within what a new follower will walk.
	restartFiles, restartBytes = maxWalkFiles / 2, maxWalkBytes / 2
	// pruneEvery spaces out the news that a node has only pruned, which it does all day.
	pruneEvery = time.Hour
)

// Chain is a folder of advertisements, which is all the state that a publisher has. It
// takes one writer. A deployment's context is the name of the chain that it indexes.
type Chain struct {
	dir, url string
	key      *graph.SigningKey

	state        *state
	files, bytes int // since its start
	prunedAt     time.Time
	head         []byte
}

// OpenChain goes on from the chain in dir. Its first Update replaces one that is damaged.
func OpenChain(dir string, key *graph.SigningKey, queryURL string, log *slog.Logger) (*Chain, error) {
	if _, err := parseURL(queryURL); err != nil {
		return nil, err
	}
	c := &Chain{dir: dir, url: queryURL, key: key, state: &state{}}
	var err error
	if c.head, err = os.ReadFile(filepath.Join(dir, headName)); errors.Is(err, fs.ErrNotExist) {
		return c, nil
	} else if err != nil {
		return nil, err
	}
	last, err := unsealFrom[head](c.head, key.Address())
	if err != nil {
		return nil, fmt.Errorf("%s is not this key's head (%w); name another folder, or empty this one", filepath.Join(dir, headName), err)
	}
	w := walk{signer: key.Address(), read: func(name string, _ int64) ([]byte, error) { return os.ReadFile(filepath.Join(dir, name)) }}
	if c.state, err = w.advance(c.state); err != nil {
		log.Warn("the chain cannot be read, and will start anew", "error", err)
		c.state = &state{Head: head{TimeMs: last.TimeMs}}
	}
	c.files, c.bytes = w.files, w.bytes
	return c, nil
}

// Head returns the head's file, which is also its announcement.
func (c *Chain) Head() []byte { return c.head }

// Len counts the deployments that are advertised.
func (c *Chain) Len() int { return len(c.state.Deployments) }

// Update advertises the holdings that have synced, and reports whether that took a new head.
func (c *Chain) Update(holdings []discovery.Holding) (changed bool, err error) {
	pruneDue := time.Since(c.prunedAt) >= pruneEvery
	wanted := map[graph.DeploymentID]placed{}
	for _, h := range holdings {
		if h.Syncing || len(h.Chain) > maxNameBytes {
			continue
		}
		p := placed{h.Chain, metadata{h.Chain, h.EarliestBlock, h.Health.String()}}
		if old, known := c.state.Deployments[h.ID]; known && !pruneDue {
			p.EarliestBlock = old.EarliestBlock
		}
		wanted[h.ID] = p
	}
	if len(wanted) > maxDeployments {
		return false, fmt.Errorf("the node has %d deployments, and gateways take at most %d", len(wanted), maxDeployments)
	}
	if changed = c.url != c.state.URL || !maps.Equal(wanted, c.state.Deployments); changed {
		err = c.extend(wanted)
	}
	if err == nil && pruneDue {
		c.prunedAt = time.Now()
	}
	return changed && err == nil, err
}

func (c *Chain) extend(wanted map[graph.DeploymentID]placed) error {
	from := c.state
	anew := from.Head.Advertisement == graph.Hash{} || c.files >= restartFiles || c.bytes >= restartBytes
	if anew {
		from = &state{}
	}
	files := batch{}
	newest := head{from.Head.Advertisement, max(time.Now().UnixMilli(), c.state.Head.TimeMs+1)}
	for _, st := range steps(from.Deployments, wanted) {
		st.Previous, st.URL, st.Entries = newest.Advertisement, c.url, files.addChunks(st.entries)
		file, err := seal(c.key, st.advertisement)
		if err != nil {
			return err
		}
		newest.Advertisement = files.add(file)
	}
	headFile, err := seal(c.key, newest)
	if err != nil {
		return err
	}
	size := 0
	for name, file := range files {
		if size += len(file); err == nil {
			err = c.write(name.String(), file)
		}
	}
	if err == nil {
		err = c.write(headName, headFile)
	}
	if err != nil {
		return err
	}
	if anew {
		c.files, c.bytes = 0, 0
		c.sweep(files)
	}
	c.state, c.head, c.files, c.bytes = &state{newest, c.url, wanted}, headFile, c.files+len(files), c.bytes+size
	return nil
}

// steps turn old into wanted. There is always one, to carry the URL.
func steps(old, wanted map[graph.DeploymentID]placed) (all []step) {
	put, gone, inUse := map[string][]entry{}, map[string][]entry{}, map[string]bool{}
	for id, p := range wanted {
		if was, known := old[id]; !known || was != p {
			put[p.Context] = append(put[p.Context], entry{id, p.metadata})
		}
		inUse[p.Context] = true
	}
	for id, p := range old {
		if _, stays := wanted[id]; !stays {
			gone[p.Context] = append(gone[p.Context], entry{Deployment: id})
		}
	}
	for _, context := range slices.Sorted(maps.Keys(gone)) {
		if !inUse[context] {
			gone[context] = nil
		}
		all = append(all, step{advertisement{Context: context, Remove: true}, gone[context]})
	}
	for _, context := range slices.Sorted(maps.Keys(put)) {
		all = append(all, step{advertisement{Context: context}, put[context]})
	}
	if len(all) == 0 {
		all = []step{{}}
	}
	return all
}

// batch is files by their hashes.
type batch map[graph.Hash][]byte

func (b batch) add(file []byte) graph.Hash {
	name := graph.Keccak256(file)
	b[name] = file
	return name
}

func (b batch) addChunks(entries []entry) (first graph.Hash) {
	slices.SortFunc(entries, func(a, b entry) int { return bytes.Compare(a.Deployment[:], b.Deployment[:]) })
	for part := range slices.Chunk(entries, chunkEntries) {
		file, _ := json.Marshal(chunk{part, first}) // ids, strings and numbers
		first = b.add(file)
	}
	return first
}

func (c *Chain) write(name string, file []byte) error {
	return atomicfile.ReplaceShared(filepath.Join(c.dir, name), func(w io.Writer) error {
		_, err := w.Write(file)
		return err
	})
}

// sweep removes the files of earlier chains. A follower that is walking one starts again.
func (c *Chain) sweep(kept batch) {
	listed, _ := os.ReadDir(c.dir) // what is left over only takes space
	for _, file := range listed {
		if name, _ := graph.ParseHash(file.Name()); isHashName(file.Name()) && kept[name] == nil {
			_ = os.Remove(filepath.Join(c.dir, file.Name()))
		}
	}
}

// ServeHTTP serves the chain's files, and nothing else that the folder may hold.
func (c *Chain) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	if name := path.Base(r.URL.Path); name == headName || isHashName(name) {
		http.ServeFile(w, r, filepath.Join(c.dir, name))
	} else {
		http.NotFound(w, r)
	}
}

func isHashName(name string) bool {
	hash, err := graph.ParseHash(name)
	return err == nil && hash.String() == name
}
