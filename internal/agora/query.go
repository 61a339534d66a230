package agora

// Query is one client query, prepared on first use and then shared by all the
// models that price it. It is not safe for concurrent use.
type Query struct {
	text      string
	cache     *Cache // may be nil
	variables variables

	prepared bool
	// fields are the top-level fields of the operations before the one that
	// caused err. Indexers price those first, so their errors come first.
	fields []*selection
	err    error

	few      [4]*selection // spares most queries an allocation for fields
	captures []*value      // scratch space
}

// NewQuery does no work until a model prices the query. The variables are JSON
// text, or empty, and must not change while the Query is in use.
func NewQuery(query string, variablesJSON []byte) *Query {
	return &Query{text: query, variables: variables{text: variablesJSON}}
}

func (q *Query) prepare() {
	if q.prepared {
		return
	}
	q.prepared = true
	if !q.variables.valid() {
		q.err = ErrVariables
		return
	}
	doc := q.cache.document(q.text)
	if doc.err != nil {
		q.err = doc.err
		return
	}
	q.fields = q.few[:0]
	e := evaluator{steps: maxSteps, variables: &q.variables}
	for _, op := range doc.operations {
		if !op.priceable {
			q.err = ErrNotSupported
			return
		}
		fields := e.flatten(q.fields, op.selections)
		if q.err = e.err; q.err != nil {
			return
		}
		q.fields = fields
	}
}

// flatten appends the fields of set, looking through all fragments.
func (e *evaluator) flatten(fields []*selection, set []selection) []*selection {
	for i := 0; i < len(set) && e.spend(1); i++ {
		s := &set[i]
		if s.kind == spread && s.fragment == nil {
			e.fail(ErrInvalid)
			break
		}
		if !e.included(s, ErrNotSupported) {
			continue
		}
		if s.kind == field {
			fields = append(fields, s)
			continue
		}
		if s.kind == spread {
			if s = s.fragment; !e.included(s, ErrNotSupported) {
				continue
			}
		}
		if e.enterFragment() {
			fields = e.flatten(fields, s.selections)
			e.fragments--
		}
	}
	return fields
}
