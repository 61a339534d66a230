package config

import (
	"bytes"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/santhosh-tekuri/jsonschema/v6"
	"github.com/tailscale/hujson"

	"graphgateway/internal/testkit/surface"
)

const (
	schemaPath = "../../config.schema.json"
	docsPath   = "../../docs/configuration.md"
)

func samples(t testing.TB) (names []string) {
	t.Helper()
	for _, path := range must(filepath.Glob("testdata/*.json")) {
		names = append(names, filepath.Base(path))
	}
	if len(names) == 0 {
		t.Fatal("no samples")
	}
	return names
}

func schemaKeys(t *testing.T) map[string]surface.Schema {
	return surface.ConfigKeys(t, os.DirFS("../.."))
}

// documentedDefaults maps each key in the page's three-column tables to its default.
func documentedDefaults() map[string]string {
	row := regexp.MustCompile("(?m)^\\| `([^` ]+)` \\| ([^|]+) \\| [^|]+ \\|$")
	defaults := map[string]string{}
	for _, cells := range row.FindAllStringSubmatch(string(must(os.ReadFile(docsPath))), -1) {
		defaults[cells[1]] = cells[2]
	}
	return defaults
}

// sampleUsing returns a sample that sets a key, and the key's JSON pointer.
func sampleUsing(t *testing.T, key string) (source, pointer string) {
	t.Helper()
	for _, name := range samples(t) {
		tree := must(hujson.Parse([]byte(sample(name))))
		for _, index := range []string{"/0", "/1"} {
			if pointer := "/" + strings.NewReplacer(".", "/", "[]", index).Replace(key); tree.Find(pointer) != nil {
				return sample(name), pointer
			}
		}
	}
	t.Fatalf("no file in testdata sets %s", key)
	return "", ""
}

func TestCodeSchemaAndDocsHaveTheSameKeys(t *testing.T) {
	code := map[string]bool{}
	for _, name := range samples(t) {
		r := sampleHost().reader()
		if _, warnings, err := r.parse([]byte(sample(name))); err != nil || len(warnings) > 0 {
			t.Fatalf("%s: error %v, warnings %q", name, err, warnings)
		}
		maps.Copy(code, r.asked)
	}
	for place, keys := range map[string][]string{
		schemaPath: slices.Collect(maps.Keys(schemaKeys(t))),
		docsPath:   slices.Collect(maps.Keys(documentedDefaults())),
	} {
		for _, key := range keys {
			if !code[key] {
				t.Errorf("%s has %s, which the code does not read", place, key)
			}
		}
		for key := range code {
			if !slices.Contains(keys, key) {
				t.Errorf("%s lacks %s", place, key)
			}
		}
	}
}

func TestStatedDefaultsAreTheRealOnes(t *testing.T) {
	documented := documentedDefaults()
	for key, node := range schemaKeys(t) {
		t.Run(key, func(t *testing.T) {
			source, pointer := sampleUsing(t, key)
			if node.Description == "" {
				t.Error("the schema does not describe it")
			}
			if documented[key] == "required" {
				_, _, err := sampleHost().parse(edit(source, pointer))
				contains(t, err, ": missing")
			}
			if node.Default != nil {
				equal(t, documented[key], "`"+string(node.Default)+"`")
				omitted := sampleHost().clean(t, edit(source, pointer))
				stated := sampleHost().clean(t, edit(source, pointer+" = "+string(node.Default)))
				equal(t, meaning(omitted), meaning(stated))
			}
		})
	}
}

func schemaValidator() func(source string) error {
	schema := must(jsonschema.NewCompiler().Compile(schemaPath))
	return func(source string) error {
		return schema.Validate(must(jsonschema.UnmarshalJSON(bytes.NewReader(must(hujson.Standardize([]byte(source)))))))
	}
}

func TestShippedConfigIsClean(t *testing.T) {
	const path = "../../config.json"
	data := must(os.ReadFile(path))
	if err := schemaValidator()(string(data)); err != nil {
		t.Error(err)
	}
	if _, warnings, err := Load(path); err != nil || len(warnings) > 0 {
		t.Errorf("error %v, warnings %q", err, warnings)
	}
}

func TestSchemaTellsGoodFilesFromBad(t *testing.T) {
	validate := schemaValidator()
	for _, name := range samples(t) {
		if err := validate(edit(sample(name), `/$schema = "./config.schema.json"`)); err != nil {
			t.Errorf("%s: %v", name, err)
		}
	}
	for _, change := range []string{
		"/blocklst = []", "/api_keys/0/domain = []", "/receipts", "/subgraph_service", "/blocklist/1/block",
		"/port_api = 65536", "/key_defaults/monthly_cap_usd = 0", `/escrow/secret_key = "` + payerKey + `"`,
	} {
		if validate(edit(sample("full.json"), change)) == nil {
			t.Errorf("the schema accepts %s", change)
		}
	}
}

func TestDocsShowTheSmallestSample(t *testing.T) {
	own := sample("smallest.json")
	equal(t, len(sampleHost().clean(t, own).OwnIndexers), 2)
	equal(t, strings.Count(own, "\n") <= 15, true)
	equal(t, strings.Contains(string(must(os.ReadFile(docsPath))), own), true)
}
