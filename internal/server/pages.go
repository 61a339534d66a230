package server

import (
	_ "embed"
	"io"
	"net/http"
	"strconv"

	"github.com/Masterminds/semver/v3"

	"graphgateway/graph"
)

//go:embed SKILL.md
var skillPage string

func writeText(w http.ResponseWriter, status int, contentType, body string) {
	w.Header().Set("Content-Type", contentType+"; charset=utf-8")
	w.WriteHeader(status)
	_, _ = io.WriteString(w, body) // fails only if the client has left
}

func (s *Server) greet(w http.ResponseWriter, _ *http.Request) {
	writeText(w, http.StatusOK, "text/plain", "Ready to roll!")
}

func (s *Server) ready(w http.ResponseWriter, _ *http.Request) {
	if lacking := s.opts.NotReady(); lacking != "" {
		w.Header().Set("Retry-After", "1")
		writeText(w, http.StatusServiceUnavailable, "text/plain", "Not ready: "+lacking)
		return
	}
	writeText(w, http.StatusOK, "text/plain", "Ready")
}

func (s *Server) blocklist(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, jsonType, append([]graph.BlockRule{}, s.opts.Blocklist()...))
}

func (s *Server) budget(w http.ResponseWriter, _ *http.Request) {
	writeText(w, http.StatusOK, "text/plain", strconv.FormatFloat(s.opts.TargetUSD, 'f', -1, 64))
}

// Versions tells indexers what the gateway runs, and what they must. Nil is no minimum.
type Versions struct {
	Gateway      string          `json:"version"`
	MinIndexer   *semver.Version `json:"min_indexer_version"`
	MinGraphNode *semver.Version `json:"min_graph_node_version"`
}

func (s *Server) version(w http.ResponseWriter, _ *http.Request) {
	writeJSON(w, http.StatusOK, jsonType, s.opts.Versions)
}

func (s *Server) skill(w http.ResponseWriter, _ *http.Request) {
	writeText(w, http.StatusOK, "text/markdown", skillPage)
}
