package main

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"graphgateway/internal/admin"
)

type usageCommand struct {
	Client adminClient `embed:""`

	Month      string   `xor:"from,to" placeholder:"YYYY-MM" help:"A whole month. The default is this one."`
	From       string   `xor:"from" placeholder:"YYYY-MM-DD" help:"The first day, in UTC."`
	To         string   `xor:"to" placeholder:"YYYY-MM-DD" help:"The last day."`
	By         []string `default:"key" help:"Split by any of day, customer, key and deployment."`
	Customer   string   `placeholder:"ID" help:"Only this customer's."`
	Key        string   `placeholder:"ID" help:"Only this key's."`
	Deployment string   `placeholder:"ID" help:"Only this deployment's."`
	CSV        bool     `xor:"format" help:"Print CSV."`
}

func (c *usageCommand) Run(ctx context.Context) error {
	if c.Month != "" {
		first, err := time.Parse("2006-01", c.Month)
		if err != nil {
			return errors.New("--month: want a month such as 2026-01")
		}
		c.From, c.To = first.Format(time.DateOnly), first.AddDate(0, 1, -1).Format(time.DateOnly)
	}
	path := "/admin/usage?" + url.Values{
		"from": {c.From}, "to": {c.To}, "by": {strings.Join(c.By, ",")},
		"customer": {c.Customer}, "key": {c.Key}, "deployment": {c.Deployment},
	}.Encode()
	if c.CSV {
		reply, err := c.Client.send(ctx, http.MethodGet, path+"&format=csv", nil)
		if err == nil {
			_, err = fmt.Print(inertLines(string(reply)))
		}
		return err
	}
	return call(ctx, &c.Client, http.MethodGet, path, nil, func(usage admin.Usage) error {
		fmt.Fprintln(os.Stderr, inert("From "+usage.From+" to "+usage.To+", in UTC:"))
		table := usage.Table(inert)
		for i, name := range table[0] {
			table[0][i] = strings.ToUpper(name)
		}
		return printTable(table)
	})
}
