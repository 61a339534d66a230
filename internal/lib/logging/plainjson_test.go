package logging_test

import (
	"bytes"
	"log/slog"
	"math"
	"testing"
	"time"

	"graphgateway/internal/lib/logging"
)

func FuzzJSONLinesAreThoseOfSlog(f *testing.F) {
	f.Add("request", "key", "<a b='c'>&~", 0.00013, int64(-7))
	for _, text := range []string{"", `"`, `\`, "\n", "\x7f", "é\u2028", "\xff"} {
		f.Add(text, "key", "text", 0.0, int64(0))
		f.Add("message", text, "text", 1.0, int64(1e18))
		f.Add("message", "key", text, -1.5, int64(1e9))
	}
	for _, number := range []float64{1e-6, 9e-7, 1e21, 9e20, math.NaN(), math.Inf(-1), math.Copysign(0, -1)} {
		f.Add("message", "key", "text", number, int64(1))
	}
	f.Fuzz(func(t *testing.T, message, key, text string, number float64, integer int64) {
		var got, want bytes.Buffer
		logs := logging.New(&got, "", true)
		for _, log := range []*slog.Logger{logs.For("part"), slog.New(slog.NewJSONHandler(&want, nil)).With("target", "part")} {
			for _, level := range []slog.Level{slog.LevelInfo, slog.LevelWarn} {
				record := slog.NewRecord(time.Unix(0, integer), level, message, 0)
				record.AddAttrs(slog.String(key, text), slog.Float64("number", number), slog.Int64("integer", integer))
				_ = log.Handler().Handle(t.Context(), record)
				_ = log.With("more", 1).Handler().Handle(t.Context(), record)
				record.AddAttrs(slog.Bool("other", true))
				_ = log.Handler().Handle(t.Context(), record)
			}
		}
		if logs.Close(); got.String() != want.String() {
			t.Errorf("got\n%s\nwant\n%s", &got, &want)
		}
	})
}
