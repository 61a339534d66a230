package accounts

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// Check describes the database and counts the keys that may query. It changes nothing,
// and does not migrate.
func Check(ctx context.Context, options Options) (summary string, usable int, err error) {
	db, err := openDatabase(options)
	if err != nil {
		return "", 0, err
	}
	defer db.Close()
	const empty = "empty; the gateway makes its tables when it starts"
	if _, err := os.Stat(db.path); db.embedded() && errors.Is(err, fs.ErrNotExist) {
		return empty, 0, nil
	}
	have, want, err := db.versions(ctx)
	if err != nil {
		return "", 0, db.explain(err)
	} else if have == 0 {
		return empty, 0, nil
	}
	err = db.QueryRowContext(ctx, `SELECT COUNT(*) FROM api_keys
		WHERE revoked_at IS NULL AND customer NOT IN (SELECT id FROM customers WHERE suspended)`).Scan(&usable)
	if err != nil {
		return "", 0, db.explain(err)
	}
	summary = fmt.Sprintf("schema version %d, usable keys: %d", have, usable)
	if have < want {
		summary += fmt.Sprintf("; the gateway migrates it to version %d when it starts", want)
	}
	return summary, usable, nil
}
