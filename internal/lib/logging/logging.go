// Package logging builds the process's loggers: filtered as RUST_LOG says, and
// written in the background so that a slow reader of the log delays no query.
package logging

import (
	"fmt"
	"io"
	"log/slog"
	"strings"
)

const (
	levelTrace = slog.LevelDebug - 4
	levelOff   = slog.LevelError + 4

	// root starts every target, so that existing filters keep their meaning.
	root = "graph_gateway"
)

var levels = map[string]slog.Level{
	"off": levelOff, "error": slog.LevelError, "warn": slog.LevelWarn,
	"info": slog.LevelInfo, "debug": slog.LevelDebug, "trace": levelTrace,
}

// Logs hands out loggers that share one output.
type Logs struct {
	out     *buffer
	json    bool
	targets map[string]slog.Level // "" holds the default
}

// New starts logging to out; Close flushes it. filter is a list such as
// "info,graph_gateway::discovery=debug". What it cannot read is logged and skipped.
func New(out io.Writer, filter string, json bool) *Logs {
	l := &Logs{out: newBuffer(out), json: json}
	var problems []error
	l.targets, problems = parseFilter(filter)
	for _, problem := range problems {
		slog.New(l.handler(slog.LevelWarn)).Warn("ignoring part of RUST_LOG", "err", problem)
	}
	return l
}

func parseFilter(filter string) (targets map[string]slog.Level, problems []error) {
	targets = map[string]slog.Level{"": slog.LevelInfo}
	for directive := range strings.SplitSeq(filter, ",") {
		target, name, hasLevel := strings.Cut(strings.TrimSpace(directive), "=")
		if !hasLevel {
			if _, isLevel := levels[strings.ToLower(target)]; isLevel {
				target, name = "", target
			} else if name = "trace"; target == "" {
				continue
			}
		}
		if level, ok := levels[strings.ToLower(name)]; ok {
			targets[target] = level
		} else {
			problems = append(problems, fmt.Errorf("%q: want off, error, warn, info, debug or trace", directive))
		}
	}
	return targets, problems
}

// For returns the logger of a part. Its level is that of the first of these
// targets that the filter names: part, graph_gateway::part, graph_gateway.
func (l *Logs) For(part string) *slog.Logger {
	level := l.targets[""]
	for _, target := range []string{root, root + "::" + formerNames[part], root + "::" + part, part} {
		if set, ok := l.targets[target]; ok {
			level = set
		}
	}
	target := slog.String("target", part)
	handler := l.handler(level).WithAttrs([]slog.Attr{target})
	if spelled, plain := appendAttr(nil, target); l.json && plain {
		handler = &plainJSON{handler, l.out, string(spelled)}
	}
	return slog.New(handler)
}

// formerNames are the parts' names in filters written for the reference gateway.
var formerNames = map[string]string{
	"client_request":  "client_query",
	"indexer_request": "client_query",
	"discovery":       "network",
	"kafka":           "reports",
}

func (l *Logs) handler(level slog.Level) slog.Handler {
	options := &slog.HandlerOptions{Level: level}
	if l.json {
		return slog.NewJSONHandler(l.out, options)
	}
	return slog.NewTextHandler(l.out, options)
}

// Dropped counts the lines lost because the output took them too slowly.
func (l *Logs) Dropped() uint64 { return l.out.dropped.Load() }

// Close writes what is buffered. Later lines are lost.
func (l *Logs) Close() { l.out.close() }
