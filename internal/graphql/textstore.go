package graphql

import (
	"bytes"
	"container/heap"
	"container/list"
	"crypto/sha256"
	"strings"
	"sync"
)

const (
	textStoreBytes = 32 << 20
	// maxTextBytes also bounds what a request of a few bytes can grow to.
	maxTextBytes = 64 << 10
	textOverhead = 512 // enough for the shelf too, if a text is alone on it
)

type textHash = [sha256.Size]byte

// textStore keeps texts by owner and hash, within textStoreBytes. Room is made on
// the fullest shelf, so an owner loses a text only while nobody holds more.
type textStore struct {
	mu      sync.Mutex
	shelves map[string]*shelf
	fullest shelfHeap
	bytes   int
}

// shelf is one owner's texts.
type shelf struct {
	owner  string
	texts  map[textHash]*list.Element
	byUse  list.List // of storedText, the latest first
	bytes  int
	inHeap int
}

type storedText struct {
	hash textHash
	text []byte
}

// get returns nil or a text, which must not be changed.
func (s *textStore) get(owner string, hash textHash) []byte {
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.shelves[owner]
	if own == nil || own.texts[hash] == nil {
		return nil
	}
	own.byUse.MoveToFront(own.texts[hash])
	return own.texts[hash].Value.(storedText).text
}

func (s *textStore) put(owner string, hash textHash, text []byte) {
	if len(text) > maxTextBytes {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	own := s.shelfOf(owner)
	if own.texts[hash] != nil {
		return
	}
	own.texts[hash] = own.byUse.PushFront(storedText{hash, bytes.Clone(text)})
	s.charge(own, textOverhead+len(text))
	for s.bytes > textStoreBytes {
		s.evict(s.fullest[0])
	}
}

func (s *textStore) shelfOf(owner string) *shelf {
	own := s.shelves[owner]
	if own == nil {
		if s.shelves == nil {
			s.shelves = map[string]*shelf{}
		}
		own = &shelf{owner: strings.Clone(owner), texts: map[textHash]*list.Element{}}
		s.shelves[own.owner] = own
		heap.Push(&s.fullest, own)
	}
	return own
}

func (s *textStore) evict(from *shelf) {
	oldest := from.byUse.Remove(from.byUse.Back()).(storedText)
	delete(from.texts, oldest.hash)
	if s.charge(from, -textOverhead-len(oldest.text)); from.bytes == 0 {
		heap.Remove(&s.fullest, from.inHeap)
		delete(s.shelves, from.owner)
	}
}

func (s *textStore) charge(to *shelf, size int) {
	s.bytes += size
	to.bytes += size
	heap.Fix(&s.fullest, to.inHeap)
}

// shelfHeap is a heap.Interface with the fullest shelf on top.
type shelfHeap []*shelf

func (h shelfHeap) Len() int           { return len(h) }
func (h shelfHeap) Less(i, j int) bool { return h[i].bytes > h[j].bytes }

func (h shelfHeap) Swap(i, j int) {
	h[i], h[j] = h[j], h[i]
	h[i].inHeap, h[j].inHeap = i, j
}

func (h *shelfHeap) Push(added any) {
	added.(*shelf).inHeap = len(*h)
	*h = append(*h, added.(*shelf))
}

func (h *shelfHeap) Pop() any {
	end := len(*h) - 1
	last := (*h)[end]
	(*h)[end], *h = nil, (*h)[:end]
	return last
}
