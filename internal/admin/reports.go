package admin

import (
	"cmp"
	"encoding/csv"
	"fmt"
	"net/http"
	"regexp"
	"slices"
	"strconv"
	"time"

	"graphgateway/internal/accounts"
)

// Usage is a report, with the period and dimensions that the defaults came to.
type Usage struct {
	From string               `json:"from"`
	To   string               `json:"to"`
	By   []accounts.Dimension `json:"by"`
	Rows []accounts.UsageRow  `json:"usage"`
}

// Table returns a header and the rows. Each cell of someone's text passes through escape.
func (u Usage) Table(escape func(string) string) [][]string {
	table := make([][]string, 1+len(u.Rows))
	column := func(name string, cell func(accounts.UsageRow) string) {
		table[0] = append(table[0], name)
		for i, row := range u.Rows {
			table[1+i] = append(table[1+i], cell(row))
		}
	}
	for _, dimension := range u.By {
		switch dimension {
		case accounts.ByDay:
			column("day", func(r accounts.UsageRow) string { return r.Day })
		case accounts.ByCustomer:
			column("customer", func(r accounts.UsageRow) string { return escape(string(r.Customer)) })
		case accounts.ByKey:
			column("key", func(r accounts.UsageRow) string { return escape(string(r.Key)) })
			column("key_name", func(r accounts.UsageRow) string { return escape(r.KeyName) })
		case accounts.ByDeployment:
			column("deployment", func(r accounts.UsageRow) string {
				if r.Deployment == nil {
					return ""
				}
				return r.Deployment.String()
			})
		}
	}
	column("queries", func(r accounts.UsageRow) string { return strconv.FormatUint(r.Queries, 10) })
	column("failed", func(r accounts.UsageRow) string { return strconv.FormatUint(r.Failed, 10) })
	column("fees_usd", func(r accounts.UsageRow) string { return strconv.FormatFloat(r.FeesUSD, 'f', -1, 64) })
	return table
}

var (
	// plainStart is what no spreadsheet takes for a formula or a number: a letter, or an address.
	plainStart = regexp.MustCompile(`^(\pL|0x[0-9a-fA-F]{40}$|$)`)
	// innerFormula starts a cell for the spreadsheets that split at semicolons.
	innerFormula = regexp.MustCompile(`([;\t\r\n])([\s"]*[-=+@－＝＋＠])`)
)

// spreadsheetText adds the apostrophe that marks a cell as text.
func spreadsheetText(text string) string {
	if !plainStart.MatchString(text) {
		text = "'" + text
	}
	return innerFormula.ReplaceAllString(text, "$1'$2")
}

func (a *API) usage(w http.ResponseWriter, r *http.Request, _ []byte) error {
	format := cmp.Or(r.URL.Query().Get("format"), "json")
	if !slices.Contains([]string{"json", "csv"}, format) {
		return badRequest("format: want json or csv")
	}
	query, err := accounts.ParseUsageQuery(r.URL.Query())
	if err != nil {
		return err
	}
	rows, err := a.opts.Store.Usage(r.Context(), accounts.Operator, query)
	if err != nil {
		return err
	}
	usage := Usage{query.From.Format(time.DateOnly), query.To.Format(time.DateOnly), query.By, orEmpty(rows)}
	if format == "json" {
		return reply(w, http.StatusOK, usage)
	}
	w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	w.Header().Set("Content-Disposition", fmt.Sprintf(`attachment; filename="usage-%s-%s.csv"`, usage.From, usage.To))
	_ = csv.NewWriter(w).WriteAll(usage.Table(spreadsheetText)) // fails only if the client has left
	return nil
}

func (a *API) changes(w http.ResponseWriter, r *http.Request, _ []byte) error {
	before, err := strconv.ParseInt(cmp.Or(r.URL.Query().Get("before"), "0"), 10, 64)
	if err != nil {
		return badRequest("before: want the id of a change")
	}
	limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), "0"))
	if err != nil {
		return badRequest("limit: want a whole number")
	}
	changes, err := a.opts.Store.Changes(r.Context(), before, limit)
	if err != nil {
		return err
	}
	return replyList(w, "changes", changes)
}
