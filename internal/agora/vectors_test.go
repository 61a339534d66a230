package agora

import (
	"encoding/json"
	"errors"
	"os"
	"strings"
	"testing"
)

// example is one pricing and its outcome: wei, or Agora's name for the error.
type example struct {
	Name      string `json:"name,omitempty"`
	Model     string `json:"model"`
	Globals   string `json:"globals,omitempty"`
	Query     string `json:"query"`
	Variables string `json:"variables,omitempty"`
	Wei       string `json:"wei,omitempty"`
	Error     string `json:"error,omitempty"`
}

func loadExamples(t testing.TB, path string) []example {
	t.Helper()
	data, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	var file struct{ Cases []example }
	if err := json.Unmarshal(data, &file); err != nil || len(file.Cases) == 0 {
		t.Fatalf("%s: %d cases, error %v", path, len(file.Cases), err)
	}
	return file.Cases
}

// outcome prices x, and spells the result as Wei or Error would.
func (x example) outcome() string {
	m, err := Compile(x.Model, x.Globals)
	if err != nil {
		return "Compile"
	}
	price, err := m.Cost(NewQuery(x.Query, []byte(x.Variables)))
	if err == nil {
		return price.String()
	}
	for name, known := range map[string]error{
		"FailedToParseVariables": ErrVariables, "FailedToParseQuery": ErrSyntax,
		"QueryNotSupported": ErrNotSupported, "QueryInvalid": ErrInvalid,
		"QueryNotCosted": ErrNotCosted, "CostModelFail": ErrModelFailed, "TooComplex": ErrTooComplex,
	} {
		if errors.Is(err, known) {
			return name
		}
	}
	return "unknown error: " + err.Error()
}

func checkExamples(t *testing.T, examples []example) {
	t.Helper()
	for _, x := range examples {
		if got, want := x.outcome(), x.Wei+x.Error; got != want {
			t.Errorf("%s: got %s, want %s\nmodel %.400q\nglobals %.400q\nquery %.400q\nvariables %.400q",
				x.Name, got, want, x.Model, x.Globals, x.Query, x.Variables)
		}
	}
}

func TestVectors(t *testing.T) { checkExamples(t, loadExamples(t, "testdata/vectors.json")) }

func TestAnswersOfRealAgora(t *testing.T) {
	checkExamples(t, loadExamples(t, "testdata/generated.json"))
}

// FuzzCost drives all three parsers and the evaluator. Beyond not crashing, an
// outcome is a price or a known error, and a used Query prices like a new one.
func FuzzCost(f *testing.F) {
	for _, x := range loadExamples(f, "testdata/vectors.json") {
		f.Add(x.Model, x.Globals, x.Query, x.Variables)
	}
	f.Add(`query { a(s: """ x\n y""", n: $n) } when ($n) => $n;`, `{"a":"\ud83d\ude00"}`, `{ a(s: "\u0078\ny", n: $v, f: 1.5e3) }`, `{"v":[1e3]}`)
	f.Fuzz(func(t *testing.T, model, globals, query, variables string) {
		x := example{Model: model, Globals: globals, Query: query, Variables: variables}
		if got := x.outcome(); strings.HasPrefix(got, "unknown") {
			t.Fatal(got)
		}
		m, _ := Compile(model, globals)
		q := NewQuery(query, []byte(variables))
		if first, second := m.MinimumFee(q), m.MinimumFee(q); first != second {
			t.Fatalf("priced at %s, then at %s", first, second)
		}
	})
}
