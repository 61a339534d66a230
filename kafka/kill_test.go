package kafka

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"graphgateway/internal/lib/clock"
	"graphgateway/internal/testkit/kafkatest"
)

// childEnv makes the test binary run one part, to be killed: "PART ADDRESS ENVIRONMENT [DIR]".
const childEnv = "KAFKA_TEST_CHILD"

func TestMain(m *testing.M) {
	args := strings.SplitN(os.Getenv(childEnv), " ", 4)
	if args[0] == "" {
		m.Run()
		return
	}
	go func() { // end with the parent, however that ends
		_, _ = io.Copy(io.Discard, os.Stdin)
		os.Exit(1)
	}()
	settings, _, _ := ParseSettings(map[string]string{"bootstrap.servers": args[1], "session.timeout.ms": "500", "linger.ms": "1"})
	logger := slog.New(slog.NewTextHandler(os.Stdout, &slog.HandlerOptions{Level: slog.LevelDebug}))
	if args[0] == "rollups" {
		panic(RunRollups(context.Background(), RollupOptions{Settings: settings, Environment: args[2], Interval: time.Millisecond, Logger: logger}))
	}
	exporter := must(NewExporter(ExporterOptions{Settings: settings, Environment: args[2], SpoolDir: args[3]}))
	for n := 0; clock.Sleep(context.Background(), time.Millisecond); n += 10 {
		exportRange(exporter, n, n+10)
		if n == 1000 {
			exporter.queries.queue.Flush()
			logger.Info("stored 1000")
		}
	}
}

type child struct {
	lines <-chan string
	kill  func()
}

func startChild(t *testing.T, args ...string) child {
	command := exec.Command(must(os.Executable()))
	command.Env = append(os.Environ(), childEnv+"="+strings.Join(args, " "))
	command.Stderr = os.Stderr
	must(command.StdinPipe())
	output := bufio.NewScanner(must(command.StdoutPipe()))
	check(t, command.Start())
	lines := make(chan string, 1<<14)
	go func() {
		for output.Scan() {
			lines <- output.Text()
		}
	}()
	kill := sync.OnceFunc(func() {
		check(t, command.Process.Kill())
		_ = command.Wait() // reports the signal
	})
	t.Cleanup(kill)
	return child{lines, kill}
}

// awaitLine returns the index of the first child to log the text.
func awaitLine(t *testing.T, text string, a, b child) int {
	t.Helper()
	var log []string
	for timeout := time.After(kafkatest.Patience); ; {
		line, index := "", 0
		select {
		case line = <-a.lines:
		case line = <-b.lines:
			index = 1
		case <-timeout:
			t.Fatalf("no child logged %q:\n%s", text, strings.Join(log, "\n"))
		}
		if log = append(log, line); strings.Contains(line, text) {
			return index
		}
	}
}

func testExporterKilled(t *testing.T, broker kafkatest.Broker) {
	options := ExporterOptions{Settings: settingsFor(t, broker.Addr()), Environment: "killed", SpoolDir: t.TempDir()}
	process := startChild(t, "export", broker.Addr(), options.Environment, options.SpoolDir)
	awaitLine(t, "stored 1000", process, child{})
	if _, err := NewExporter(options); err == nil || !strings.Contains(err.Error(), options.SpoolDir) {
		t.Errorf("a second process opened the spool: %v", err)
	}
	topic := Topic(TopicQueries, options.Environment)
	eventually(t, "records arrive", func() bool { return len(readAll(t, options.Settings, topic)) > 0 })
	process.kill()
	drain(t, startExporter(t, options))
	// No repeat and no hole, up to at least what was stored.
	wantQueries(t, options.Settings, topic, max(len(readAll(t, options.Settings, topic)), 1000))
}

// testRollupsKilled keeps two instances busy with late and repeated queries, so
// that they are mostly inside a transaction, and kills the leader again and again.
func testRollupsKilled(t *testing.T, broker kafkatest.Broker) {
	kills := 3
	if _, embedded := broker.(*kafkatest.Embedded); !embedded {
		kills = 12
	}
	killed, alone := newRollupRig(t, broker, "kills"), newRollupRig(t, broker, "alone")
	alone.base = killed.base
	stopLoad := background(t, func(ctx context.Context) error {
		random := rand.New(rand.NewPCG(1, 1))
		query := func(n int) *Query { return testQuery(n, killed.hour(n*7%10)) }
		for n := 0; clock.Sleep(ctx, 3*time.Millisecond); n++ {
			killed.want.addQuery(query(n))
			fresh, repeat := query(n), query(random.IntN(n+1))
			a, b := random.Int32N(3), random.Int32N(3)
			err := killed.client.ProduceSync(t.Context(),
				killed.record(fresh, a), killed.record(repeat, b), alone.record(fresh, a), alone.record(repeat, b)).FirstErr()
			if err != nil {
				return fmt.Errorf("query %d: %w", n, err)
			}
		}
		return nil
	})
	start := func() child { return startChild(t, "rollups", broker.Addr(), killed.options.Environment) }
	instances := [2]child{start(), start()}
	random := rand.New(rand.NewPCG(2, 2))
	for range kills {
		leader := awaitLine(t, "wrote rollups", instances[0], instances[1])
		clock.Sleep(t.Context(), time.Duration(random.Int64N(int64(60*time.Millisecond))))
		instances[leader].kill()
		instances[leader] = start()
	}
	stopLoad()
	killed.wantFees(killed.want)
	alone.start()
	alone.await(killed.want)
	killed.await(killed.want)
	killed.wantFees(killed.want)
	killed.awaitTrailers()
}
