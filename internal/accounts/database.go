package accounts

import (
	"context"
	"crypto/rand"
	"database/sql"
	"embed"
	"encoding/hex"
	"errors"
	"fmt"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/pressly/goose/v3"
	"github.com/pressly/goose/v3/lock"
	_ "modernc.org/sqlite" // the driver "sqlite"

	"graphgateway/internal/lib/text"
)

const (
	databaseFile = "store.db"

	maxCallers = 4
	// maxConnections adds one each for polls and flushes.
	maxConnections = maxCallers + 2

	connectTimeout = 3 * time.Second
	callTimeout    = 10 * time.Second
	migrateTimeout = 10 * time.Minute
)

//go:embed migrations/*.sql
var migrations embed.FS

var errNewerSchema = errors.New("the database was migrated by a newer gateway")

// database holds all that differs between SQLite and PostgreSQL.
type database struct {
	*sql.DB
	path     string // SQLite's
	password string // PostgreSQL's
}

// openDatabase does not connect yet.
func openDatabase(options Options) (*database, error) {
	db := new(database)
	if options.URL != "" {
		config, err := pgx.ParseConfig(options.URL)
		if err != nil {
			// pgx quotes the URL, and cannot always find the password in a bad one.
			cause := "want postgres://user:password@host:5432/database"
			if inner := errors.Unwrap(err); inner != nil && !strings.ContainsAny(inner.Error(), `"@`) {
				cause = inner.Error()
			}
			return nil, fmt.Errorf("the URL cannot be used: %s", cause)
		}
		if config.ConnectTimeout == 0 {
			config.ConnectTimeout = connectTimeout
		}
		db.DB, db.password = stdlib.OpenDB(*config), config.Password
	} else {
		var err error
		if db.path, err = filepath.Abs(filepath.Join(options.DataDir, databaseFile)); err != nil {
			return nil, err
		}
		name := url.URL{Scheme: "file", Path: db.path, RawQuery: "mode=rw&_txlock=immediate&_pragma=busy_timeout(5000)"}
		if db.DB, err = sql.Open("sqlite", name.String()); err != nil {
			return nil, err
		}
	}
	db.SetMaxOpenConns(maxConnections)
	db.SetMaxIdleConns(maxConnections)
	return db, nil
}

func (db *database) embedded() bool { return db.path != "" }

// createFile does what SQLite would, but for the owner's eyes only.
func (db *database) createFile() error {
	if !db.embedded() {
		return nil
	}
	if err := os.MkdirAll(filepath.Dir(db.path), 0o700); err != nil {
		return err
	}
	file, err := os.OpenFile(db.path, os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if errors.Is(err, fs.ErrExist) {
		return nil
	} else if err != nil {
		return err
	}
	return file.Close()
}

// explain makes an error fit for the operator.
func (db *database) explain(err error) error {
	message := strings.Join(strings.Fields(err.Error()), " ")
	if db.embedded() {
		message = db.path + ": " + message
	} else if db.password != "" {
		message = strings.ReplaceAll(message, db.password, "…")
	}
	return errors.New(text.Clip(message, 500))
}

// lock makes tx the only writer.
func (db *database) lock(ctx context.Context, tx *sql.Tx) error {
	if db.embedded() {
		return nil // the transaction began by taking the file's lock
	}
	// A replica that freezes or loses its network must not keep the lock.
	_, err := tx.ExecContext(ctx, `SET LOCAL idle_in_transaction_session_timeout = '5s'; SELECT 1 FROM head FOR UPDATE`)
	return err
}

// versions returns the schema's, 0 for an empty database, and this program's. Unlike
// goose, it creates nothing.
func (db *database) versions(ctx context.Context) (have, want int, err error) {
	files, err := migrations.ReadDir("migrations")
	if err != nil {
		return 0, 0, err
	}
	want = len(files)
	exists, query := false, `SELECT to_regclass('goose_db_version') IS NOT NULL`
	if db.embedded() {
		query = `SELECT COUNT(*) > 0 FROM sqlite_master WHERE name = 'goose_db_version'`
	}
	if err = db.QueryRowContext(ctx, query).Scan(&exists); err == nil && exists {
		err = db.QueryRowContext(ctx, `SELECT COALESCE(MAX(version_id), 0) FROM goose_db_version`).Scan(&have)
	}
	if have > want {
		err = fmt.Errorf("%w: its schema is version %d, and this one knows up to %d; upgrade, or restore a backup", errNewerSchema, have, want)
	}
	return have, want, err
}

// migrate brings the schema up to date. Of replicas that try at once, one does it.
func (db *database) migrate(ctx context.Context) error {
	asking, cancel := context.WithTimeout(ctx, connectTimeout)
	defer cancel()
	if have, want, err := db.versions(asking); err != nil || have == want {
		return err
	}
	ctx, cancel = context.WithTimeout(ctx, migrateTimeout)
	defer cancel()
	dialect, options := goose.DialectSQLite3, []goose.ProviderOption{goose.WithDisableGlobalRegistry(true)}
	if db.embedded() {
		// Lets reports be read while usage is written. The file remembers it.
		if _, err := db.ExecContext(ctx, `PRAGMA journal_mode = WAL`); err != nil {
			return err
		}
	} else {
		locker, err := lock.NewPostgresSessionLocker(lock.WithLockTimeout(1, uint64(migrateTimeout.Seconds())))
		if err != nil {
			return err
		}
		dialect, options = goose.DialectPostgres, append(options, goose.WithSessionLocker(locker))
	}
	files, err := fs.Sub(migrations, "migrations")
	if err != nil {
		return err
	}
	provider, err := goose.NewProvider(dialect, db.DB, files, options...)
	if err == nil {
		_, err = provider.Up(ctx)
	}
	if err != nil {
		return fmt.Errorf("migration: %w", err)
	}
	return nil
}

// querier is a database or a transaction.
type querier interface {
	QueryContext(ctx context.Context, query string, args ...any) (*sql.Rows, error)
}

// selectAll returns a list that is never nil, so that it is a list in JSON too.
func selectAll[T any](ctx context.Context, q querier, scan func(*sql.Rows) (T, error), query string, args ...any) ([]T, error) {
	rows, err := q.QueryContext(ctx, query, args...)
	if err != nil {
		return nil, err
	}
	defer rows.Close()
	all := []T{}
	for rows.Next() {
		one, err := scan(rows)
		if err != nil {
			return nil, err
		}
		all = append(all, one)
	}
	return all, rows.Err()
}

// selectOne returns ErrNotFound for no row.
func selectOne[T any](ctx context.Context, q querier, scan func(*sql.Rows) (T, error), query string, args ...any) (one T, err error) {
	all, err := selectAll(ctx, q, scan, query, args...)
	switch {
	case err != nil:
		return one, err
	case len(all) == 0:
		return one, ErrNotFound
	}
	return all[0], nil
}

func count(ctx context.Context, tx *sql.Tx, from string, args ...any) (n int, err error) {
	err = tx.QueryRowContext(ctx, `SELECT COUNT(*) FROM `+from, args...).Scan(&n)
	return n, err
}

// now is as precise as the database.
func now() time.Time { return instant(time.Now().UnixMilli()) }

func instant(milliseconds int64) time.Time { return time.UnixMilli(milliseconds).UTC() }

func optionalInstant(column sql.NullInt64) *time.Time {
	if !column.Valid {
		return nil
	}
	return new(instant(column.Int64))
}

func optionalColumn(t *time.Time) sql.NullInt64 {
	if t == nil {
		return sql.NullInt64{}
	}
	return sql.NullInt64{Int64: t.UnixMilli(), Valid: true}
}

func randomHex(digits int) string {
	random := make([]byte, digits/2)
	_, _ = rand.Read(random) // it never fails
	return hex.EncodeToString(random)
}

const idDigits = 16

// isID reports whether id is prefix and the digits that the store would add.
func isID(id, prefix string) bool {
	digits, ok := strings.CutPrefix(id, prefix)
	return ok && len(digits) == idDigits && strings.Trim(digits, "0123456789abcdef") == ""
}
