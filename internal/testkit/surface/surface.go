// Package surface lists the names that users' programs rely on, from the
// repository's files. Other tests hold config.schema.json and openapi.json to the code.
package surface

import (
	"encoding/json"
	"io/fs"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	// A metric's name stands before its help text, or before its kind and that.
	metric     = regexp.MustCompile(`(?:Name: +|[({]\s*)"([a-z0-9]+_[a-z0-9_]+)",\s+(?:Help: +|"\w+", )?"[^"]* `)
	header     = regexp.MustCompile(`"((?i:graph|payment|x)-[A-Za-z-]+)"`)
	protoEntry = regexp.MustCompile(`(?m)^\s*(?:(?:message|enum|service) (\w+)|((?:\w+ )*[\w.]+) = (\d+)|rpc (\w+))`)
)

func read(t testing.TB, repository fs.FS, path string) []byte {
	t.Helper()
	content, err := fs.ReadFile(repository, path)
	if err != nil {
		t.Fatal(err)
	}
	return content
}

func decode[T any](t testing.TB, repository fs.FS, path string) (document T) {
	t.Helper()
	if err := json.Unmarshal(read(t, repository, path), &document); err != nil {
		t.Fatalf("%s: %v", path, err)
	}
	return document
}

// sources returns the text of the files with a suffix, without tests.
func sources(t testing.TB, repository fs.FS, suffix string) (texts []string) {
	t.Helper()
	err := fs.WalkDir(repository, ".", func(path string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case slices.Contains([]string{".git", "node_modules", "testdata", "testkit", "test", "bench", "devnet"}, entry.Name()) && entry.IsDir():
			return fs.SkipDir
		case strings.HasSuffix(path, suffix) && !strings.HasSuffix(path, "_test.go"):
			texts = append(texts, string(read(t, repository, path)))
		}
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	return texts
}

// Metrics lists the metrics that any command registers.
func Metrics(t testing.TB, repository fs.FS) (names []string) {
	for _, source := range sources(t, repository, ".go") {
		if !strings.Contains(strings.ToLower(source), "prometheus") {
			continue
		}
		for _, match := range metric.FindAllStringSubmatch(source, -1) {
			names = append(names, match[1])
		}
	}
	return names
}

// Schema is one level of config.schema.json.
type Schema struct {
	Properties  map[string]Schema
	Items       *Schema
	OneOf       []Schema
	Description string
	Default     json.RawMessage
}

// ConfigKeys returns the config's keys by their paths, as in api_keys[].domains.
func ConfigKeys(t testing.TB, repository fs.FS) map[string]Schema {
	keys := map[string]Schema{}
	var walk func(path string, node Schema)
	walk = func(path string, node Schema) {
		for name, child := range node.Properties {
			childPath := strings.TrimPrefix(path+"."+name, ".")
			keys[childPath] = child
			walk(childPath, child)
		}
		if node.Items != nil {
			walk(path+"[]", *node.Items)
		}
		for _, choice := range node.OneOf {
			walk(path, choice)
		}
	}
	walk("", decode[Schema](t, repository, "config.schema.json"))
	return keys
}

// Routes lists each port's routes as "METHOD /path".
func Routes(t testing.TB, repository fs.FS) map[string][]string {
	type servers []struct{ Description string }
	document := decode[struct {
		Servers servers
		Paths   map[string]struct {
			Servers                                servers
			Get, Post, Put, Patch, Delete, Options json.RawMessage
		}
	}](t, repository, "openapi.json")
	routes := map[string][]string{}
	for path, item := range document.Paths {
		if item.Servers == nil {
			item.Servers = document.Servers
		}
		methods := map[string]json.RawMessage{"GET": item.Get, "POST": item.Post, "PUT": item.Put, "PATCH": item.Patch, "DELETE": item.Delete, "OPTIONS": item.Options}
		for _, port := range item.Servers {
			for method, operation := range methods {
				if operation != nil {
					routes[port.Description] = append(routes[port.Description], method+" "+path)
				}
			}
		}
	}
	return routes
}

// All lists the config keys, routes, headers, metrics and protobuf fields, each after its kind.
func All(t testing.TB, repository fs.FS) (lines []string) {
	add := func(kind string, names ...string) {
		for _, name := range names {
			lines = append(lines, kind+" "+name)
		}
	}
	add("config", slices.Collect(maps.Keys(ConfigKeys(t, repository)))...)
	add("metric", Metrics(t, repository)...)
	for port, routes := range Routes(t, repository) {
		add("route "+port, routes...)
	}
	for _, match := range header.FindAllSubmatch(read(t, repository, "openapi.json"), -1) {
		add("header", strings.ToLower(string(match[1])))
	}
	for _, source := range sources(t, repository, ".proto") {
		var parent string
		for _, match := range protoEntry.FindAllStringSubmatch(source, -1) {
			if match[1] != "" {
				parent = match[1]
			} else {
				add("protobuf "+parent, strings.TrimSpace(match[2]+" "+match[3]+match[4]))
			}
		}
	}
	return lines
}
