// Package redisconn turns one URL into a client for a single Redis server, a
// sentinel group or a cluster, with or without TLS.
//
// The URL is a secret: errors name the part that is wrong and never quote it.
// Clients connect on first use, obey their context's deadline, and do not retry
// on their own (a cluster's follow redirections), since not every command can
// be repeated safely.
package redisconn

import (
	"context"
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/url"
	"os"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"
	"github.com/redis/go-redis/v9/maintnotifications"
)

// Timeout is how long Redis may take to connect or to answer.
const Timeout = 2 * time.Second

// Open returns a client for a URL of one of these forms, where rediss for redis adds TLS:
//
//	redis://[user:password@]host[:port][/database]
//	redis+sentinel://[user:password@]host[:port],…/master[/database]
//	redis+cluster://[user:password@]host[:port],…
func Open(rawURL string) (redis.UniversalClient, error) { return OpenOn(rawURL, nil) }

// Dial makes a connection.
type Dial = func(ctx context.Context, network, address string) (net.Conn, error)

// OpenOn is Open for tests: dial, unless it is nil, replaces the network and TLS.
func OpenOn(rawURL string, dial Dial) (redis.UniversalClient, error) {
	t, err := parse(rawURL)
	if err != nil {
		return nil, fmt.Errorf("bad Redis URL: %w", err)
	}
	options := &redis.UniversalOptions{
		Addrs:            t.addresses,
		DB:               t.database,
		Username:         t.user.Username(),
		MasterName:       t.master,
		IsClusterMode:    t.layout == cluster,
		SentinelUsername: t.query.Get("sentinel_username"),
		SentinelPassword: t.query.Get("sentinel_password"),

		Dialer:                   dial,
		DialTimeout:              Timeout,
		ReadTimeout:              Timeout,
		WriteTimeout:             Timeout,
		ContextTimeoutEnabled:    true,
		MaxRetries:               -1,
		DialerRetries:            1,
		Protocol:                 2,
		DisableIdentity:          true,
		MaintNotificationsConfig: &maintnotifications.Config{Mode: maintnotifications.ModeDisabled},
	}
	options.Password, _ = t.user.Password()
	if t.tls {
		if options.TLSConfig, err = tlsConfig(t.query); err != nil {
			return nil, fmt.Errorf("bad Redis URL: %w", err)
		}
	}
	return redis.NewUniversalClient(options), nil
}

// RouteLogs sends what the Redis library would print to stderr to log, at debug
// level. The setting is the whole process's, so it is for main to call.
func RouteLogs(log *slog.Logger) { redis.SetLogger(libraryLog{log}) }

type libraryLog struct{ log *slog.Logger }

func (l libraryLog) Printf(ctx context.Context, format string, args ...any) {
	l.log.DebugContext(ctx, fmt.Sprintf(format, args...))
}

type layout string

const (
	single   layout = ""
	sentinel layout = "sentinel"
	cluster  layout = "cluster"
)

type target struct {
	layout    layout
	tls       bool
	user      *url.Userinfo
	addresses []string
	master    string
	database  int
	query     url.Values
}

func parse(rawURL string) (*target, error) {
	scheme, rest, found := strings.Cut(strings.TrimSpace(rawURL), "://")
	transport, kind, _ := strings.Cut(strings.ToLower(scheme), "+")
	t := &target{layout: layout(kind), tls: transport == "rediss"}
	if !found || (transport != "redis" && !t.tls) || !slices.Contains([]layout{single, sentinel, cluster}, t.layout) {
		return nil, errors.New("it must start with redis://, redis+sentinel:// or redis+cluster://, or with rediss for TLS")
	}
	// net/url takes one host only, so the list is cut out before it reads the rest.
	end := strings.IndexAny(rest+"/", "/?#")
	start := strings.LastIndexByte(rest[:end], '@') + 1
	u, err := url.Parse("redis://" + rest[:start] + "hosts" + rest[end:])
	if err != nil || strings.ContainsAny(rest[end:], "@#") {
		return nil, errors.New("special characters in a password or option must be percent-encoded")
	}
	t.user = u.User
	return t, errors.Join(t.readHosts(rest[start:end]), t.readPath(u.Path), t.readQuery(u.RawQuery))
}

func (t *target) readHosts(list string) error {
	defaultPort := "6379"
	if t.layout == sentinel {
		defaultPort = "26379"
	}
	for address := range strings.SplitSeq(list, ",") {
		host, port, err := net.SplitHostPort(address)
		if err != nil {
			host, port, err = net.SplitHostPort(address + ":" + defaultPort)
		}
		if number, portErr := strconv.ParseUint(port, 10, 16); err != nil || portErr != nil || number == 0 || host == "" {
			return fmt.Errorf("address %d is not host or host:port", len(t.addresses)+1)
		}
		t.addresses = append(t.addresses, net.JoinHostPort(host, port))
	}
	if t.layout == single && len(t.addresses) > 1 {
		return errors.New("several hosts need redis+sentinel:// or redis+cluster://")
	}
	return nil
}

func (t *target) readPath(path string) error {
	path = strings.Trim(path, "/")
	if t.layout == sentinel {
		if t.master, path, _ = strings.Cut(path, "/"); t.master == "" {
			return errors.New("the path must name the master, as in redis+sentinel://host/mymaster")
		}
	}
	if path == "" {
		return nil
	}
	database, err := strconv.ParseUint(path, 10, 31)
	switch {
	case err != nil:
		return errors.New("the database in the path must be a number")
	case database != 0 && t.layout == cluster:
		return errors.New("a cluster has only database 0")
	}
	t.database = int(database)
	return nil
}

func (t *target) readQuery(rawQuery string) (err error) {
	if t.query, err = url.ParseQuery(rawQuery); err != nil {
		return errors.New("special characters in an option must be percent-encoded")
	}
	for name := range t.query {
		switch name {
		case "tls_ca_file", "tls_cert_file", "tls_key_file", "tls_server_name":
			if !t.tls {
				return errors.New("the tls_ options need a scheme that starts with rediss")
			}
		case "sentinel_username", "sentinel_password":
			if t.layout != sentinel {
				return errors.New("the sentinel_ options need redis+sentinel://")
			}
		default:
			return errors.New("unknown option: there are tls_ca_file, tls_cert_file, tls_key_file, tls_server_name, sentinel_username and sentinel_password")
		}
	}
	return nil
}

func tlsConfig(query url.Values) (*tls.Config, error) {
	config := &tls.Config{MinVersion: tls.VersionTLS12, ServerName: query.Get("tls_server_name")}
	if query.Has("tls_ca_file") {
		pem, err := os.ReadFile(query.Get("tls_ca_file"))
		if err != nil {
			return nil, fmt.Errorf("tls_ca_file: %w", withoutPath(err))
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(pem) {
			return nil, errors.New("tls_ca_file holds no PEM certificate")
		}
	}
	if query.Has("tls_cert_file") || query.Has("tls_key_file") {
		certificate, err := tls.LoadX509KeyPair(query.Get("tls_cert_file"), query.Get("tls_key_file"))
		if err != nil {
			return nil, fmt.Errorf("tls_cert_file and tls_key_file: %w", withoutPath(err))
		}
		config.Certificates = []tls.Certificate{certificate}
	}
	return config, nil
}

func withoutPath(err error) error {
	if pathErr, ok := errors.AsType[*fs.PathError](err); ok {
		return pathErr.Err
	}
	return err
}
