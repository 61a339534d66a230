package accounts

import (
	"context"
	"database/sql"
	"fmt"
	"maps"
	"net/url"
	"slices"
	"strings"
	"time"

	"graphgateway/auth"
	"graphgateway/graph"
	"graphgateway/internal/lib/text"
)

const maxUsageRows = 100_000

// Dimension is something that usage can be split by.
type Dimension string

// The dimensions.
const (
	ByDay        Dimension = "day"
	ByCustomer   Dimension = "customer"
	ByKey        Dimension = "key"
	ByDeployment Dimension = "deployment"
)

var dimensionColumns = map[Dimension]string{ByDay: "u.day", ByCustomer: "u.customer", ByKey: "u.key_id", ByDeployment: "u.deployment"}

// UsageQuery asks for a report. A filter that is zero lets everything pass.
type UsageQuery struct {
	From, To time.Time // UTC days, inclusive
	// By splits the report, and orders it. Without any, it is one row.
	By         []Dimension
	Customer   CustomerID
	Key        KeyID
	Deployment *graph.DeploymentID
}

// UsageRow is a line of a report. The dimensions that were not asked for are zero.
type UsageRow struct {
	Day        string              `json:"day,omitempty"` // 2006-01-02
	Customer   CustomerID          `json:"customer,omitempty"`
	Key        KeyID               `json:"key,omitempty"`
	KeyName    string              `json:"key_name,omitempty"`
	Deployment *graph.DeploymentID `json:"deployment,omitempty"`
	// Queries include the Failed.
	Queries uint64  `json:"queries"`
	Failed  uint64  `json:"failed"`
	FeesUSD float64 `json:"fees_usd"`
}

func startOfDay(t time.Time) time.Time { return t.UTC().Truncate(24 * time.Hour) }

func monthOf(t time.Time) string { return t.UTC().Format("2006-01") }

// ParseUsageQuery reads from, to, by, customer, key and deployment, and leaves format
// to the caller. The default is the month of to, which is today, by key.
func ParseUsageQuery(values url.Values) (q UsageQuery, err error) {
	q.To = startOfDay(time.Now())
	for _, name := range slices.Sorted(maps.Keys(values)) {
		if len(values[name]) > 1 && name != "by" {
			return q, invalid(name, "given twice")
		}
		if value := strings.Join(values[name], ","); value != "" {
			if err := q.set(name, value); err != nil {
				return q, err
			}
		}
	}
	if values.Get("from") == "" {
		q.From = q.To.AddDate(0, 0, 1-q.To.Day())
	}
	if q.By == nil {
		q.By = []Dimension{ByKey}
	}
	return q, q.validate()
}

func (q *UsageQuery) set(name, value string) (err error) {
	switch name {
	case "from", "to":
		day, err := time.Parse(time.DateOnly, value)
		if err != nil {
			return invalid(name, "want a UTC day such as 2026-01-31")
		}
		if name == "from" {
			q.From = day
		} else {
			q.To = day
		}
	case "by":
		for dimension := range strings.SplitSeq(value, ",") {
			q.By = append(q.By, Dimension(strings.TrimSpace(dimension)))
		}
	case "customer":
		q.Customer = CustomerID(value)
	case "key":
		q.Key = KeyID(value)
	case "deployment":
		if q.Deployment, err = optionalDeployment(value); err != nil {
			return invalid(name, "%v", err)
		}
	case "format":
	default:
		return invalid(fmt.Sprintf("%q", text.Clip(name, 40)), "unknown parameter; want from, to, by, customer, key or deployment")
	}
	return nil
}

func (q UsageQuery) validate() error {
	if startOfDay(q.From).After(q.To) {
		return invalid("from", "want a day no later than to")
	}
	for i, dimension := range q.By {
		if dimensionColumns[dimension] == "" || slices.Contains(q.By[:i], dimension) {
			return invalid("by", "want any of day, customer, key and deployment, once each")
		}
	}
	if err := checkText("customer", string(q.Customer), maxLabelBytes); err != nil {
		return err
	}
	return checkText("key", string(q.Key), maxLabelBytes)
}

// Usage reports what the database has taken. For the operator, that includes all that
// this replica has counted.
func (s *Store) Usage(ctx context.Context, actor Actor, q UsageQuery) (rows []UsageRow, err error) {
	if q.Customer, err = actor.scope(q.Customer); err == nil {
		err = q.validate()
	}
	if err != nil {
		return nil, err
	}
	err = s.call(ctx, func(ctx context.Context) error {
		if actor == Operator {
			s.backlog.collect(&s.meter)
			_ = s.flush(ctx) // it reports its failure, and a database that only reads can still answer
		}
		statement, args := q.statement()
		if rows, err = selectAll(ctx, s.db, scanUsage, statement, args...); len(rows) > maxUsageRows {
			rows, err = nil, fmt.Errorf("%w: a report has at most %d rows; ask for fewer days or dimensions", ErrLimit, maxUsageRows)
		}
		return err
	})
	return rows, err
}

// statement is made of this file's constants; what the caller wrote is in args.
func (q UsageQuery) statement() (statement string, args []any) {
	column := func(dimension Dimension) string {
		if slices.Contains(q.By, dimension) {
			return dimensionColumns[dimension]
		}
		return `''`
	}
	name, join := `''`, ""
	if slices.Contains(q.By, ByKey) {
		name, join = `COALESCE(MAX(k.name), MAX(u.key_name))`, `LEFT JOIN api_keys k ON k.id = u.key_id AND k.customer = u.customer`
	}
	sum := func(column string) string { return `CAST(COALESCE(SUM(u.` + column + `), 0) AS BIGINT)` }
	columns := []string{column(ByDay), column(ByCustomer), column(ByKey), name, column(ByDeployment), sum("queries"), sum("failed"), sum("fees")}
	statement = `SELECT ` + strings.Join(columns, ", ") + ` FROM daily_usage u ` + join + ` WHERE u.day >= $1 AND u.day <= $2`
	args = []any{q.From.UTC().Format(time.DateOnly), q.To.UTC().Format(time.DateOnly)}
	filter := func(dimension Dimension, value string) {
		args = append(args, value)
		statement += fmt.Sprintf(` AND %s = $%d`, dimensionColumns[dimension], len(args))
	}
	if q.Customer != "" {
		filter(ByCustomer, string(q.Customer))
	}
	if q.Key != "" {
		filter(ByKey, string(q.Key))
	}
	if q.Deployment != nil {
		filter(ByDeployment, deploymentColumn(q.Deployment))
	}
	var groups []string
	for _, dimension := range q.By {
		groups = append(groups, dimensionColumns[dimension])
	}
	if len(groups) > 0 {
		statement += fmt.Sprintf(` GROUP BY %[1]s ORDER BY %[1]s LIMIT %d`, strings.Join(groups, ", "), maxUsageRows+1)
	}
	return statement, args
}

func scanUsage(row *sql.Rows) (u UsageRow, err error) {
	var deployment string
	var fees auth.USD
	if err := row.Scan(&u.Day, &u.Customer, &u.Key, &u.KeyName, &deployment, &u.Queries, &u.Failed, &fees); err != nil {
		return u, err
	}
	u.FeesUSD = fees.Float()
	u.Deployment, err = optionalDeployment(deployment)
	return u, err
}
