package auth

import (
	"net"
	"strings"
	"testing"

	"graphgateway/internal/testkit/redistest"
)

func sharing(url string) Options {
	options := limited(Limits{MonthlyCap: 10_000, RatePerSecond: 1e6})
	options.RedisURL = url
	return options
}

func awaitSpend(t *testing.T, options Options, want USD) {
	t.Helper()
	observer, stop := run(t, options)
	defer stop()
	eventually(t, "a new replica sees all spend", func() bool { return grant(t, observer, keyA).Usage().SpentUSD == want.Float() })
}

func TestRedisKilledAndRestartedEmpty(t *testing.T) {
	t.Parallel()
	server := redistest.Start(t)
	options := sharing(server.URL())
	if summary, err := CheckRedis(t.Context(), options); err != nil || !strings.HasPrefix(summary, "ran a script") {
		t.Fatalf("check: %q, %v", summary, err)
	}
	s, _ := run(t, options)
	g := grant(t, s, keyA)
	mustSpend(t, g, 10)
	awaitSpend(t, options, 10)

	server.Kill()
	mustSpend(t, g, 10)
	eventually(t, "the outage is noticed", s.ledger.redisDown.Load)
	for range 100 {
		mustSpend(t, g, 10)
	}
	if _, err := CheckRedis(t.Context(), options); err == nil {
		t.Error("check passes without Redis")
	}
	server.Restart()
	awaitSpend(t, options, 1020)
}

func TestHangingRedisHoldsUpNoQuery(t *testing.T) {
	t.Parallel()
	silent, err := net.Listen("tcp", "127.0.0.1:0") // connections are made, and never read
	if err != nil {
		t.Fatal(err)
	}
	defer silent.Close()
	s, _ := run(t, sharing("redis://"+silent.Addr().String()))
	g := grant(t, s, keyA)
	mustSpend(t, g, 10)
	eventually(t, "the hang is noticed", s.ledger.redisDown.Load)
	if got := admitted(g, visitor, 100); got != 100 {
		t.Errorf("%d of 100 admitted", got)
	}
	if got := 10 + drain([]*Grant{g}, 4, 999); got != 10_000 {
		t.Errorf("spent %d under a local cap of 10000", got)
	}
}
