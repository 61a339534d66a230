package peer

import (
	"encoding/json"
	"errors"
	"strings"
	"testing"
	"testing/iotest"
)

func rowsOf(body string, rowLimit int) (rows []string, err error) {
	err = readRows(iotest.HalfReader(strings.NewReader(body)), "f", rowLimit, func(row []byte) { rows = append(rows, string(row)) })
	return rows, err
}

func TestRowsMayLieAcrossWindows(t *testing.T) {
	const limit = 4 * windowBytes
	long := `"` + strings.Repeat("x", limit-100) + `"`
	want := []string{"1234567890", `{"a":[null]}`, long, long, "null"}
	list := `"data" : { "e":[], "f" : [ ` + strings.Join(want, " , ") + " ] } }"
	for padding := windowBytes - 70; padding < windowBytes; padding++ {
		rows, err := rowsOf(`{"x":"`+strings.Repeat(" ", padding)+`",`+list, limit)
		if err != nil || strings.Join(rows, ",") != strings.Join(want, ",") {
			t.Fatalf("after %d bytes: %d rows, %v", padding, len(rows), err)
		}
	}
	if rows, err := rowsOf("{"+list, limit-200); len(rows) != 2 || !errors.Is(err, errTooLarge) {
		t.Errorf("with a row over the limit: %d rows, %v", len(rows), err)
	}
}

func FuzzRows(f *testing.F) {
	f.Add(`1, {"a":"]"} ,[]`)
	f.Add(`1,`)
	f.Add(``)
	f.Fuzz(func(t *testing.T, elements string) {
		var want []json.RawMessage
		if json.Unmarshal([]byte("["+elements+"]"), &want) != nil || len(elements) > maxRows {
			_, _ = rowsOf(elements, 64) // it need only end
			return
		}
		rows, err := rowsOf(`{"data":{"f":[`+elements+`]}}`, 64<<10)
		if err != nil || len(rows) != len(want) {
			t.Fatalf("got %q, %v", rows, err)
		}
		for i := range rows {
			if rows[i] != string(want[i]) {
				t.Errorf("row = %s, want %s", rows[i], want[i])
			}
		}
	})
}
