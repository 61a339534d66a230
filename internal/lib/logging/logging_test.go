package logging

import (
	"bytes"
	"io"
	"strings"
	"testing"
)

func TestFilter(t *testing.T) {
	for _, c := range []struct{ filter, part, want string }{
		{"", "discovery", "iw"},
		{"WARN", "discovery", "w"},
		{"info,graph_gateway=debug", "discovery", "diw"},
		{"warn,hyper=trace", "discovery", "w"},
		{"graph_gateway=debug,graph_gateway::network=off", "discovery", ""},
		{"error, client_request=info", "client_request", "iw"},
		{"info,graph_gateway::client_query=warn", "indexer_request", "w"},
		{"error,kafka", "kafka", "diw"},
	} {
		var out bytes.Buffer
		logs := New(&out, c.filter, false)
		log := logs.For(c.part)
		log.Debug("d")
		log.Info("i")
		log.Warn("w")
		logs.Close()
		got := ""
		for line := range strings.Lines(out.String()) {
			_, message, _ := strings.Cut(line, "msg=")
			got += message[:1]
		}
		if got != c.want {
			t.Errorf("RUST_LOG=%s, %s: logged %q, want %q", c.filter, c.part, got, c.want)
		}
	}
}

func TestBadFilterIsReported(t *testing.T) {
	var out bytes.Buffer
	New(&out, "kafka=loud", true).Close()
	if !strings.Contains(out.String(), "kafka=loud") {
		t.Errorf("got %q", &out)
	}
}

func TestStuckOutputDropsLinesAndDelaysNobody(t *testing.T) {
	reader, stuck := io.Pipe()
	logs := New(stuck, "", true)
	line := strings.Repeat("x", maxBuffered/4)
	for range 10 {
		logs.For("test").Info(line)
	}
	if dropped := logs.Dropped(); dropped < 4 {
		t.Errorf("%d lines dropped", dropped)
	}
	_ = reader.Close()
	logs.Close()
}

func FuzzFilter(f *testing.F) {
	f.Add("info,graph_gateway=debug,,=warn,a=b=c")
	f.Fuzz(func(t *testing.T, filter string) {
		if targets, _ := parseFilter(filter); targets[""] < levelTrace || targets[""] > levelOff {
			t.Errorf("default level %v", targets[""])
		}
	})
}
