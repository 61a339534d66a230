package accounts

import (
	"bytes"
	"io"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/testkit/postgrestest"
)

func readBytes(path string) []byte { return must(os.ReadFile(path)) }

func TestChangesAndUsageTravelInTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		site := embeddedSite(t)
		a, b := site.start(), site.start()
		b.run()
		_, secret := a.create(Operator, "", `{}`)
		time.Sleep(600 * time.Millisecond)
		b.query(secret, 3, 0)
		time.Sleep(time.Second)
		if got := a.storedQueries(); got != 3 || b.gauge("gw_store_up") != 1 || b.gauge("gw_store_unflushed_usage_age_seconds") != 0 {
			t.Errorf("%d queries are stored", got)
		}
	})
}

func TestWhatRunsOutIsLiftedWithoutTheDatabase(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		time.Sleep(31*24*time.Hour - time.Minute) // a bubble starts on 1 January
		n := embeddedSite(t).start()
		_, spent := n.create(Operator, "", `{"monthly_queries": 1}`)
		key, old := n.create(Operator, "", `{}`)
		check(lastOf3(n.RotateKey(t.Context(), Operator, key.ID, 30*time.Second)))
		must(n.AddBlock(t.Context(), Block{Indexer: graph.IndexerID{7}, Until: new(time.Now().Add(30 * time.Second))}))
		n.query(spent, 1, 0)
		settle(n)
		n.breakDatabase()
		n.crash()

		n = startNode(t, n.options)
		n.run()
		time.Sleep(29 * time.Second)
		n.wantRefusal(old, "")
		if len(n.blocked()) != 1 || n.gauge("gw_store_up") != 0 {
			t.Errorf("rules: %v", n.blocked())
		}
		time.Sleep(2 * time.Second)
		n.wantRefusal(old, "not found")
		n.wantRefusal(spent, "monthly query limit")
		if len(n.blocked()) != 0 {
			t.Error("the block was not lifted")
		}
		time.Sleep(30 * time.Second)
		n.wantRefusal(spent, "")
	})
}

func TestACrashDuringAnOutageLosesAtMostTwoSeconds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		n := embeddedSite(t).start()
		stop := n.run()
		time.Sleep(900 * time.Millisecond)
		n.breakDatabase()
		for range 5 {
			n.query(configKey, 2, 0)
			time.Sleep(time.Second)
		}
		time.Sleep(time.Second)
		if age := n.gauge("gw_store_unflushed_usage_age_seconds"); age < 5 {
			t.Errorf("usage has waited %v s", age)
		}
		wantError(t, last(n.Keys(t.Context(), Operator, "")), ErrUnavailable)
		stop()
		n.crash()

		n = startNode(t, n.options)
		n.run()
		n.mendDatabase()
		time.Sleep(2500 * time.Millisecond)
		if got := n.storedQueries(); got != 10 {
			t.Errorf("%d queries are stored", got)
		}
		wantError(t, last(os.Stat(n.path(backlogFile))), os.ErrNotExist)
	})
}

func anOutage(t site, server *postgrestest.Server) {
	n := t.start()
	_, secret := n.create(Operator, "", `{}`)
	server.Stop()
	n.query(secret, 3, 0)
	wantError(t.T, lastOf3(n.CreateKey(t.Context(), Operator, "", Settings{})), ErrUnavailable)
	check(n.Close())
	if _, _, err := Check(t.Context(), n.options); err == nil || strings.Contains(err.Error(), "unchecked") {
		t.Errorf("check: %v", err)
	}

	n, fresh := startNode(t.T, n.options), t.start()
	if !n.Ready() || fresh.Ready() {
		t.Fatalf("ready: %v with a copy, %v without", n.Ready(), fresh.Ready())
	}
	n.run()
	fresh.run()
	n.query(secret, 4, 0)
	server.Start()
	eventually(t.T, "the new replica is ready", fresh.Ready)
	fresh.wantRefusal(secret, "")
	eventually(t.T, "all usage is stored", func() bool { return fresh.storedQueries() == 7 })
}

func aCommitWhoseReplyIsLost(t site) {
	direct, target := t.start(), must(url.Parse(t.url))
	listener := must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	var armed atomic.Bool
	go func(address string) {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go relay(client, must(net.Dial("tcp", address)), &armed)
		}
	}(target.Host)
	options := t.options()
	target.Host = listener.Addr().String()
	options.URL = target.String()
	n := startNode(t.T, options)

	n.query(configKey, 5, 0)
	n.backlog.collect(&n.meter)
	armed.Store(true)
	if err := n.flush(t.Context()); err == nil || direct.storedQueries() != 5 {
		t.Fatalf("the commit should have happened unseen: %v, %d queries", err, direct.storedQueries())
	}
	n.query(configKey, 2, 0)
	settle(n)
	if got := direct.storedQueries(); got != 7 {
		t.Errorf("%d queries are stored", got)
	}
}

// relay hangs up, once armed, in place of the reply to a commit.
func relay(client, server net.Conn, armed *atomic.Bool) {
	defer client.Close()
	go func() {
		defer server.Close()
		_, _ = io.Copy(server, client)
	}()
	for buffer := make([]byte, 64<<10); ; {
		n, err := server.Read(buffer)
		if err != nil || bytes.Contains(buffer[:n], []byte("COMMIT")) && armed.Swap(false) {
			return
		}
		_, _ = client.Write(buffer[:n])
	}
}

func replicasMigrateTogether(t site) {
	var all sync.WaitGroup
	for range 4 {
		options := t.options()
		all.Go(func() {
			db := must(openDatabase(options))
			defer db.Close()
			if err := db.migrate(t.Context()); err != nil {
				t.Error(err)
			}
		})
	}
	all.Wait()
	var heads int
	if check(t.start().db.QueryRow(`SELECT COUNT(*) FROM head`).Scan(&heads)); heads != 1 {
		t.Errorf("%d heads", heads)
	}
}

func aNewerSchemaIsRefused(t site) {
	n := t.start()
	must(n.db.Exec(`INSERT INTO goose_db_version (version_id, is_applied) VALUES (99, TRUE)`))
	for _, err := range []error{last(Open(t.options())), lastOf3(Check(t.Context(), n.options))} {
		if err == nil || !strings.Contains(err.Error(), "newer gateway: its schema is version 99") {
			t.Errorf("got %v", err)
		}
	}
}

func aRestoredDatabaseIsFollowed(t site) {
	a, b := t.start(), t.start()
	_, old := a.create(Operator, "", `{"monthly_queries": 1}`)
	tables := []string{"head", "api_keys", "changes", "monthly_usage"}
	for _, table := range tables {
		must(a.db.Exec(`CREATE TABLE saved_` + table + ` AS SELECT * FROM ` + table))
	}
	_, lost := a.create(Operator, "", `{}`)
	a.query(old, 1, 0)
	settle(a, b)
	b.wantRefusal(old, "limit")
	for _, table := range tables {
		must(a.db.Exec(`DELETE FROM ` + table + `; INSERT INTO ` + table + ` SELECT * FROM saved_` + table))
	}
	_, later := a.create(Operator, "", `{}`) // at the very revision that b has
	settle(b)
	b.wantRefusal(old, "")
	b.wantRefusal(lost, "not found")
	b.wantRefusal(later, "")
}

func checkChangesNothing(t site) {
	for range 2 {
		if summary, _, err := Check(t.Context(), t.options()); err != nil || !strings.HasPrefix(summary, "empty") {
			t.Errorf("%s, %v", summary, err)
		}
	}
	n := t.start()
	n.create(Operator, "", `{}`)
	revoked, _ := n.create(Operator, "", `{}`)
	check(n.RevokeKey(t.Context(), Operator, revoked.ID))
	if summary, usable, err := Check(t.Context(), t.options()); err != nil || usable != 1 {
		t.Errorf("%s, %v", summary, err)
	}
}

func TestABadURLIsRefusedWithoutItsPassword(t *testing.T) {
	for _, url := range []string{"postgres://u:hunter2@127.0.0.1:port/d", "postgres://u:hunter2/x@127.0.0.1/d", "postgres://u:hunter2@127.0.0.1/d?sslmode=some"} {
		if _, err := openDatabase(Options{URL: url}); err == nil || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("%s: %v", url, err)
		}
	}
}

const sampleKey = "00112233445566778899aabbccddeeff"

func theFirstSchemaIsOpened(t site) {
	db := must(openDatabase(t.options()))
	defer db.Close()
	check(db.createFile())
	must(db.Exec(string(readBytes("testdata/store-v1.sql"))))
	// goose's own table, in each database's words.
	id := "SERIAL PRIMARY KEY"
	if db.embedded() {
		id = "INTEGER PRIMARY KEY"
	}
	must(db.Exec(`CREATE TABLE goose_db_version (id ` + id + `, version_id BIGINT, is_applied BOOLEAN, tstamp TIMESTAMP DEFAULT CURRENT_TIMESTAMP);
		INSERT INTO goose_db_version (version_id, is_applied) VALUES (0, TRUE), (1, TRUE)`))
	n := t.start()
	n.wantRefusal(sampleKey, "domain")
	if len(n.blocked()) != 1 || n.storedQueries() != 12 || must(n.Customer(t.Context(), Operator, "acme")).Limits.MonthlyQueries != 1000 {
		t.Errorf("%d rules, %d queries", len(n.blocked()), n.storedQueries())
	}
}

func TestSampleFilesAreOpened(t *testing.T) {
	n := embeddedSite(t).start()
	n.breakDatabase()
	check(os.WriteFile(n.path(copyFile), readBytes("testdata/store-copy-v1.json"), 0o600))
	check(os.WriteFile(n.path(backlogFile), readBytes("testdata/store-usage-v1.json"), 0o600))
	n = startNode(t, n.options)
	if grant := must(n.keys.Authenticate(sampleKey, "https://app.example")); grant.Name() != "web" || grant.User() != "acme" || len(n.blocked()) != 1 {
		t.Errorf("%s of %s; rules: %v", grant.Name(), grant.User(), n.blocked())
	}
	n.wantRefusal(sampleKey, "domain")
	n.mendDatabase()
	settle(n)
	rows := must(n.Usage(t.Context(), Operator, UsageQuery{To: time.Now(), By: []Dimension{ByDay, ByKey}}))
	if want := (UsageRow{Day: "2026-01-01", Key: "key_0123456789abcdef", KeyName: "web", Queries: 12, Failed: 1, FeesUSD: 0.00024}); len(rows) != 1 || rows[0] != want {
		t.Errorf("usage: %v", rows)
	}
}

func TestUnreadableFilesAreNotTrusted(t *testing.T) {
	for _, damaged := range []string{``, `{"version": 1, "batches": [nu`, `{"version": 2}`, `{"version": 1, "batches": [null]}`} {
		n := embeddedSite(t).start()
		_, secret := n.create(Operator, "", `{}`)
		check(os.WriteFile(n.path(copyFile), []byte(damaged), 0o600))
		check(os.WriteFile(n.path(backlogFile), []byte(damaged), 0o600))
		n.breakDatabase()
		if _, err := Open(Options{DataDir: n.options.DataDir}); err == nil || !strings.Contains(err.Error(), databaseFile) {
			t.Errorf("%s: opened with neither a database nor a copy: %v", damaged, err)
		}
		n.mendDatabase()
		startNode(t, n.options).wantRefusal(secret, "")
		files := must(os.ReadDir(n.options.DataDir))
		var aside []byte
		for _, file := range files {
			if strings.HasPrefix(file.Name(), backlogFile+".unread-") {
				aside = readBytes(filepath.Join(n.options.DataDir, file.Name()))
			}
		}
		if aside == nil || string(aside) != damaged {
			t.Errorf("%s: the usage was not set aside: %v", damaged, files)
		}
	}
}

func aFrozenReplicaLosesTheLock(t site) {
	frozen, other := t.start(), t.start()
	tx := must(frozen.db.BeginTx(t.Context(), nil))
	check(frozen.db.lock(t.Context(), tx))
	other.create(Operator, "", `{}`)
	if tx.Commit() == nil {
		t.Error("two replicas held the lock")
	}
}
