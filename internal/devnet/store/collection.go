package store

import (
	"cmp"
	"math"
	"slices"
	"sort"
	"strconv"
	"strings"

	"graphgateway/graph"
	"graphgateway/internal/devnet/gql"
)

const defaultFirst, defaultMaxFirst = 100, 1000

// Entity is one row. Get returns nil, a bool, an int64 (Int), a BigInt, a
// Decimal, a string (ids and enums too), a Linguistic, an Entity or Rows.
type Entity interface {
	Get(field string) any
}

// BigInt is a value of that scalar. None here is negative.
type BigInt = graph.Wei

// Decimal is a value of the BigDecimal scalar.
type Decimal float64

func (d Decimal) String() string { return strconv.FormatFloat(float64(d), 'f', -1, 64) }

// Rows is a list of entities, made as they are needed.
type Rows struct {
	Len int
	// At returns nil for a row that does not exist at the queried block.
	At func(index int) Entity
	// ID is set if the rows are in order of id. Paging then costs one page.
	ID func(index int) string
	// Ranked rows keep their order.
	Ranked bool
}

// object shows an Entity to the executor.
type object struct {
	entity   Entity
	maxFirst int64
}

func (o object) Resolve(field string, args gql.Args) (any, error) {
	switch value := o.entity.Get(field).(type) {
	case Rows:
		return collection(value, args, o.maxFirst)
	case Entity:
		return object{value, o.maxFirst}, nil
	default:
		return value, nil
	}
}

func collection(rows Rows, args gql.Args, maxFirst int64) ([]gql.Object, error) {
	first, given := args["first"].(int64)
	if !given {
		first = defaultFirst
	}
	skip, _ := args["skip"].(int64)
	if first < 1 || first > maxFirst {
		return nil, gql.Unattestablef("The `first` argument must be between 0 and %d, but is %d", maxFirst, first)
	}
	if skip < 0 {
		return nil, gql.Unattestablef("The `skip` argument must be between 0 and %d, but is %d", uint32(math.MaxUint32), skip)
	}
	where, _ := args["where"].(map[string]any)
	if err := checkOr(where); err != nil {
		return nil, err
	}
	orderBy, _ := args["orderBy"].(string)
	orderBy = cmp.Or(orderBy, "id")
	descending := args["orderDirection"] == "desc"

	presorted, wanted := rows.Ranked || rows.ID != nil && orderBy == "id", math.MaxInt
	if presorted {
		wanted = int(skip + first)
	}
	found, err := rows.scan(where, wanted, presorted && descending)
	if err != nil {
		return nil, err
	}
	if !presorted {
		sortBy(found, orderBy, descending)
	}
	found = found[min(int(skip), len(found)):min(int(skip+first), len(found))]
	return gql.Objects(found, func(e Entity) gql.Object { return object{e, maxFirst} }), nil
}

// scan returns up to wanted rows that pass a filter.
func (r Rows) scan(where map[string]any, wanted int, backwards bool) ([]Entity, error) {
	var found []Entity
	from, to := r.span(where)
	for i := from; i < to && len(found) < wanted; i++ {
		index := i
		if backwards {
			index = from + to - 1 - i
		}
		entity := r.At(index)
		if entity == nil {
			continue
		}
		ok, err := matches(entity, where)
		if err != nil {
			return nil, err
		}
		if ok {
			found = append(found, entity)
		}
	}
	return found, nil
}

// span narrows the rows by the filters on id that paging uses.
func (r Rows) span(where map[string]any) (from, to int) {
	if r.ID == nil {
		return 0, r.Len
	}
	for _, filter := range [...]string{"id", "id_gt", "id_gte"} {
		if id, ok := where[filter].(string); ok {
			from = sort.Search(r.Len, func(i int) bool { return r.ID(i) >= id })
			if filter == "id" {
				return from, min(from+1, r.Len)
			}
			break
		}
	}
	return from, r.Len
}

// sortKey follows a name such as tokenIn__symbol to the related entity.
func sortKey(entity Entity, field string) any {
	relation, inner, related := strings.Cut(field, "__")
	if !related {
		return scalarOf(entity, field)
	}
	if other, ok := entity.Get(relation).(Entity); ok {
		return other.Get(inner)
	}
	return nil
}

func sortBy(entities []Entity, field string, descending bool) {
	slices.SortFunc(entities, func(a, b Entity) int {
		if descending {
			a, b = b, a
		}
		if order := compare(sortKey(a, field), sortKey(b, field)); order != 0 {
			return order
		}
		return compare(a.Get("id"), b.Get("id"))
	})
}
