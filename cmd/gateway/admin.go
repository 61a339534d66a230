package main

import (
	"bytes"
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"os"
	"regexp"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"
	"unicode/utf16"

	"graphgateway/internal/config"
)

const (
	adminTokenVariable = "GATEWAY_ADMIN_TOKEN"
	adminTimeout       = time.Minute
	maxAdminReplyBytes = 256 << 20
)

// adminClient holds the flags of the commands that call the admin API. The token is
// none of them, since other users of this machine can read a command's arguments.
type adminClient struct {
	Config string `short:"c" placeholder:"FILE" help:"Take admin_token and the private port from this config file. Otherwise the token is read from GATEWAY_ADMIN_TOKEN."`
	URL    string `env:"GATEWAY_ADMIN_URL" placeholder:"URL" help:"The private port. The default is the config's, or http://127.0.0.1:7301."`
	JSON   bool   `xor:"format" help:"Print the API's reply."`
}

func (c *adminClient) target() (base *url.URL, token string, err error) {
	host, port, token := "127.0.0.1", uint16(7301), strings.TrimSpace(os.Getenv(adminTokenVariable))
	if c.Config != "" {
		cfg, _, err := config.Load(c.Config)
		if err != nil {
			return nil, "", err
		}
		if port, token = cfg.PortMetrics, cfg.AdminToken.Reveal(); token == "" {
			return nil, "", fmt.Errorf("%s has no admin_token", c.Config)
		}
		if !net.ParseIP(cfg.HostMetrics).IsUnspecified() {
			host = cmp.Or(cfg.HostMetrics, host)
		}
	}
	if token == "" {
		return nil, "", fmt.Errorf("no admin token: set %s, or name the config file with --config", adminTokenVariable)
	}
	base, err = parseHTTP(cmp.Or(c.URL, "http://"+net.JoinHostPort(host, strconv.Itoa(int(port)))), "--url")
	return base, token, err
}

// storedID is an argument that is fit for a path.
type storedID string

var storedIDPattern = regexp.MustCompile(`^[a-z]+_\w+$`)

func (id *storedID) UnmarshalText(text []byte) error {
	if !storedIDPattern.Match(text) {
		return errors.New("want an id as list shows it") // and no quote, since it may be a key's secret
	}
	*id = storedID(text)
	return nil
}

// send returns the body of a successful reply. path is escaped, and may have a query.
func (c *adminClient) send(ctx context.Context, method, path string, body any) ([]byte, error) {
	base, token, err := c.target()
	if err != nil {
		return nil, err
	}
	var sent []byte
	if body != nil {
		if sent, err = json.Marshal(body); err != nil {
			return nil, err
		}
	}
	request, err := http.NewRequestWithContext(ctx, method, strings.TrimSuffix(base.String(), "/")+path, bytes.NewReader(sent))
	if err != nil {
		return nil, err
	}
	request.Header.Set("Authorization", "Bearer "+token)
	request.Header.Set("Content-Type", "application/json")
	// No proxy and no redirect: the token goes only where it was meant to.
	client := http.Client{
		Transport: &http.Transport{DisableKeepAlives: true}, Timeout: adminTimeout,
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Do(request)
	if err != nil {
		return nil, err
	}
	defer response.Body.Close()
	reply, err := io.ReadAll(http.MaxBytesReader(nil, response.Body, maxAdminReplyBytes))
	if err != nil || response.StatusCode/100 == 2 {
		return reply, err
	}
	var problem struct{ Error string }
	if json.Unmarshal(reply, &problem) != nil || problem.Error == "" {
		return nil, fmt.Errorf("%s answered %d, and not as the admin API does: is it the private port of a gateway with an admin_token?", base.Redacted(), response.StatusCode)
	}
	return nil, errors.New(inertLines(problem.Error))
}

// call prints a request's reply: through show, or as it is with --json.
func call[T any](ctx context.Context, c *adminClient, method, path string, body any, show func(T) error) error {
	reply, err := c.send(ctx, method, path, body)
	if err != nil {
		return err
	}
	if c.JSON {
		_, err := fmt.Print(inertLines(string(reply)))
		return err
	}
	var view T
	if len(reply) > 0 {
		if err := json.Unmarshal(reply, &view); err != nil {
			return fmt.Errorf("reading the reply: %w", err)
		}
	}
	return show(view)
}

// printing is the show of a reply without a body.
func printing(line string) func(struct{}) error {
	return func(struct{}) error {
		_, err := fmt.Println(line)
		return err
	}
}

// printTable prints rows in columns, with a dash for an empty cell.
func printTable(rows [][]string) error {
	table := tabwriter.NewWriter(os.Stdout, 0, 0, 2, ' ', 0)
	for _, row := range rows {
		for i, cell := range row {
			row[i] = cmp.Or(inert(cell), "-")
		}
		fmt.Fprintln(table, strings.Join(row, "\t"))
	}
	return table.Flush()
}

// inert spells, as JSON does, the characters that could command a terminal or reorder its text.
func inert(text string) string {
	var out strings.Builder
	for _, r := range text {
		if unicode.IsGraphic(r) {
			out.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&out, `\u%04x`, unit)
		}
	}
	return out.String()
}

func inertLines(text string) string {
	lines := strings.Split(text, "\n")
	for i, line := range lines {
		lines[i] = inert(line)
	}
	return strings.Join(lines, "\n")
}

func instant(at time.Time) string { return at.UTC().Format(time.RFC3339) }
