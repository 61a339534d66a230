package realnode

import (
	"cmp"
	"embed"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"graphgateway/graph"
	"graphgateway/internal/testkit/proctest"
)

const (
	// StartBlock is the first block of every variant but NewVersion.
	StartBlock = 1000
	// NewVersionStart is the first block of NewVersion, 44 minutes before FirstHead.
	NewVersionStart = 800
	// FaultBlock is where Fatal, NonFatal and Passing meet their errors.
	FaultBlock = 1010
	// PrunedHistory is how many blocks Pruned keeps, at least.
	PrunedHistory = 12
)

// Variant is a deployment of the subgraph.
type Variant string

// The variants.
const (
	Healthy    Variant = "healthy"
	NewVersion Variant = "new-version" // its tokens also have a nullable field, note
	Fatal      Variant = "fatal"
	NonFatal   Variant = "non-fatal"
	Passing    Variant = "passing" // fails and is retried until Node.Heal
	Pruned     Variant = "pruned"
	Rich       Variant = "rich"  // also has an interface, ids that are words, and an aggregation
	Files      Variant = "files" // declares a file data source
)

// edits turn the built manifest and schema into a variant's: old and new texts in turn.
var edits = map[Variant][]string{
	NewVersion: {"startBlock: 1000", fmt.Sprint("startBlock: ", NewVersionStart), "symbol: String!", "symbol: String! note: String"},
	Fatal:      {"handleBlock", "handleBlockOrAbort"},
	NonFatal:   {"handleBlock", "handleBlockOrAbort", "features: []", "features: [nonFatalErrors]"},
	Passing:    {"handleBlock", "handleBlockWithName"},
	Pruned:     {"prune: never", fmt.Sprint("prune: ", PrunedHistory)},
	// Over an hour of blocks, so that a bucket closes.
	Rich:  {"specVersion: 1.0.0", "specVersion: 1.1.0", "startBlock: 1000", "startBlock: 710", "handleBlock", "handleBlockWithTags", "type Token", richTypes + "type Token implements Named"},
	Files: {"dataSources:", fileTemplate + "dataSources:", "type Token", "type File @entity(immutable: true) { id: ID! } type Token"},
}

const richTypes = `
	interface Named { id: ID! name: String! }
	type Tag implements Named @entity(immutable: false) { id: ID! name: String! token: Token! parent: Tag children: [Tag!]! @derivedFrom(field: "parent") }
	type Sale @entity(timeseries: true) { id: Int8! timestamp: Timestamp! tag: String! usd: BigDecimal! }
	type Volume @aggregation(intervals: ["hour"], source: "Sale") { id: Int8! timestamp: Timestamp! tag: String! usd: BigDecimal! @aggregate(fn: "sum", arg: "usd") }
`

const fileTemplate = `templates:
  - kind: file/ipfs
    name: File
    mapping:
      apiVersion: 0.0.7
      language: wasm/assemblyscript
      entities: [File]
      handler: handleBlock
      abis: []
      file: ` + mappingFile + "\n"

//go:embed testdata/subgraph/subgraph.yaml testdata/subgraph/schema.graphql testdata/subgraph/mapping.ts testdata/subgraph/abi.json
var sources embed.FS

// The files of a build, as its manifest names them.
const (
	manifestFile = "subgraph.yaml"
	schemaFile   = "schema.graphql"
	abiFile      = "Swaps/abi.json"
	mappingFile  = "Swaps/Swaps.wasm"
)

func modules() string {
	path, _ := filepath.Abs(cmp.Or(os.Getenv(EnvModules), "testdata/subgraph/node_modules"))
	return path
}

// built runs graph-cli once for all tests, and returns its files by name.
var built = sync.OnceValues(func() (map[string][]byte, error) {
	dir, err := os.MkdirTemp("", "subgraph")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	project, _ := fs.Sub(sources, "testdata/subgraph") // the path is valid
	if err := os.CopyFS(dir, project); err != nil {
		return nil, err
	}
	if err := os.Symlink(modules(), filepath.Join(dir, "node_modules")); err != nil {
		return nil, err
	}
	build := proctest.Command(filepath.Join(modules(), ".bin", "graph"), "build", "--skip-migrations")
	build.Dir, build.Env = dir, append(build.Env, "HOME="+dir, "GRAPH_SKIP_NEW_VERSION_CHECK=true")
	if output, err := build.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("graph build (run npm ci in testdata/subgraph, or set %s): %w\n%s", EnvModules, err, output)
	}
	files := map[string][]byte{}
	for _, name := range []string{manifestFile, schemaFile, abiFile, mappingFile} {
		if files[name], err = os.ReadFile(filepath.Join(dir, "build", name)); err != nil {
			return nil, err
		}
	}
	return files, nil
})

// Deployment publishes a variant to IPFS and returns its id.
func (s *Stack) Deployment(variant Variant) graph.DeploymentID {
	files, _ := built() // Start has seen it succeed
	edit := strings.NewReplacer(edits[variant]...).Replace
	manifest := edit(string(files[manifestFile]))
	if strings.Contains(s.MoreSchema, "@fulltext") {
		manifest = strings.Replace(manifest, "features: []", "features: [fullTextSearch]", 1)
	}
	for name, content := range map[string][]byte{
		schemaFile: []byte(edit(string(files[schemaFile])) + s.MoreSchema), abiFile: files[abiFile], mappingFile: files[mappingFile],
	} {
		manifest = strings.ReplaceAll(manifest, "file: "+name, fmt.Sprintf("file: {/: /ipfs/%s}", s.ipfs.add(content)))
	}
	return s.ipfs.add([]byte(manifest))
}
