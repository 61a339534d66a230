package publish

import (
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"graphgateway/graph"
)

const (
	maxWalkFiles = 4000
	maxWalkBytes = 64 << 20
	// maxAhead keeps a wrong clock from locking out all later heads.
	maxAhead = time.Hour
)

var errOlderHead = errors.New("the head is older than one that was taken before")

// state is what a chain adds up to, at a head. It never changes.
type state struct {
	Head        head                          `json:"head"`
	URL         string                        `json:"url"`
	Deployments map[graph.DeploymentID]placed `json:"deployments"`
}

// placed is a deployment's metadata, in the context that last had it put.
type placed struct {
	Context string `json:"context"`
	metadata
}

// step is an advertisement with its entries.
type step struct {
	advertisement
	entries []entry
}

func (s *state) apply(st *step) error {
	s.URL = st.URL
	if st.Remove && st.Entries == (graph.Hash{}) {
		maps.DeleteFunc(s.Deployments, func(_ graph.DeploymentID, p placed) bool { return p.Context == st.Context })
	}
	for _, e := range st.entries {
		if !st.Remove {
			s.Deployments[e.Deployment] = placed{st.Context, e.metadata}
		} else if s.Deployments[e.Deployment].Context == st.Context {
			delete(s.Deployments, e.Deployment)
		}
	}
	if len(s.Deployments) > maxDeployments {
		return fmt.Errorf("it advertises over %d deployments", maxDeployments)
	}
	return nil
}

// walk reads one publisher's chain, once.
type walk struct {
	signer graph.Address
	// read returns a file of less than limit bytes.
	read func(name string, limit int64) ([]byte, error)

	files, bytes int
}

// advance returns the state at the present head: from itself if nothing is new. It reads
// back to from's advertisement or, if the chain is another, to the start.
func (w *walk) advance(from *state) (*state, error) {
	newest, err := w.head(from.Head)
	if err != nil || newest == from.Head {
		return from, err
	}
	var steps []*step
	at := newest.Advertisement
	for at != (graph.Hash{}) && at != from.Head.Advertisement {
		st, err := w.step(at)
		if err != nil {
			return from, fmt.Errorf("advertisement %s: %w", at, err)
		}
		steps, at = append(steps, st), st.Previous
	}
	next := &state{Head: newest, Deployments: map[graph.DeploymentID]placed{}}
	if at != (graph.Hash{}) {
		next.URL = from.URL
		maps.Copy(next.Deployments, from.Deployments)
	}
	for _, st := range slices.Backward(steps) {
		if err := next.apply(st); err != nil {
			return from, err
		}
	}
	return next, nil
}

func (w *walk) head(taken head) (newest head, err error) {
	file, err := w.read(headName, maxSignedBytes)
	if err == nil {
		newest, err = unsealFrom[head](file, w.signer)
	}
	switch {
	case err != nil:
		return newest, fmt.Errorf("head: %w", err)
	case newest.Advertisement == graph.Hash{}:
		return newest, errors.New("the head names no advertisement")
	case newest != taken && newest.TimeMs <= taken.TimeMs:
		return newest, errOlderHead
	case newest.TimeMs > time.Now().Add(maxAhead).UnixMilli():
		return newest, errors.New("the head is dated over an hour ahead of this clock")
	}
	return newest, nil
}

func (w *walk) step(name graph.Hash) (*step, error) {
	file, err := w.fetch(name, maxSignedBytes)
	if err != nil {
		return nil, err
	}
	var st step
	if st.advertisement, err = unsealFrom[advertisement](file, w.signer); err != nil {
		return nil, err
	}
	if _, err := parseURL(st.URL); err != nil {
		return nil, err
	}
	if len(st.Context) > maxNameBytes {
		return nil, fmt.Errorf("its context is longer than %d bytes", maxNameBytes)
	}
	for next := st.Entries; next != (graph.Hash{}); {
		c, err := w.chunk(next)
		if err != nil {
			return nil, fmt.Errorf("chunk %s: %w", next, err)
		}
		st.entries, next = append(st.entries, c.Entries...), c.Next
	}
	return &st, nil
}

func (w *walk) chunk(name graph.Hash) (c chunk, err error) {
	file, err := w.fetch(name, maxChunkBytes)
	if err == nil {
		err = json.Unmarshal(file, &c)
	}
	if err == nil && slices.ContainsFunc(c.Entries, func(e entry) bool {
		return e.Deployment == graph.DeploymentID{} || max(len(e.Chain), len(e.Health)) > maxNameBytes
	}) {
		err = fmt.Errorf("an entry needs a deployment, and texts of at most %d bytes", maxNameBytes)
	}
	return c, err
}

func (w *walk) fetch(name graph.Hash, limit int64) ([]byte, error) {
	if w.files >= maxWalkFiles || w.bytes >= maxWalkBytes {
		return nil, fmt.Errorf("the chain has over %d unread files, or over %d MB", maxWalkFiles, maxWalkBytes>>20)
	}
	file, err := w.read(name.String(), limit)
	w.files, w.bytes = w.files+1, w.bytes+len(file)
	if err == nil && graph.Keccak256(file) != name {
		err = errors.New("its content does not have that hash")
	}
	return file, err
}
