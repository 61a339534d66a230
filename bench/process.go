//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"graphgateway/internal/devnet"
)

const (
	startLimit = 5 * time.Minute
	clockTick  = 10 * time.Millisecond // the unit of /proc/PID/stat
)

// contender is something that answers queries for a local network.
type contender struct {
	name   string
	binary string // empty: the load goes straight to the best indexer, unpaid
	floor  bool
	hedged bool
}

// running is a contender that is ready for load.
type running struct {
	target
	command *exec.Cmd // nil for an indexer
	exited  chan struct{}
	startup time.Duration
}

// splitCPUs keeps this process to the first half of its CPUs and returns the rest.
func splitCPUs() (string, error) {
	var allowed, own unix.CPUSet
	if err := unix.SchedGetaffinity(0, &allowed); err != nil {
		return "", err
	}
	if allowed.Count() < 2 {
		return "", errors.New("the gateway and the load need a CPU each")
	}
	var rest []string
	for cpu := 0; own.Count()+len(rest) < allowed.Count(); cpu++ {
		switch {
		case !allowed.IsSet(cpu):
		case own.Count() < (allowed.Count()+1)/2:
			own.Set(cpu)
		default:
			rest = append(rest, strconv.Itoa(cpu))
		}
	}
	runtime.GOMAXPROCS(own.Count())
	threads, err := os.ReadDir("/proc/self/task")
	for _, thread := range threads {
		id, _ := strconv.Atoi(thread.Name())
		err = errors.Join(err, unix.SchedSetaffinity(id, &own))
	}
	return strings.Join(rest, ","), err
}

func (b *bench) start(ctx context.Context, c contender, network *devnet.Network) (*running, error) {
	if c.binary == "" {
		best := network.Indexers()[0]
		return &running{target: target{base: best.URL() + "subgraphs/id/", token: best.Token(), direct: true}}, nil
	}
	dir, err := os.MkdirTemp(b.dir, c.name)
	if err != nil {
		return nil, err
	}
	port, err := writeConfig(dir, c, network)
	if err != nil {
		return nil, err
	}
	output, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return nil, err
	}
	defer output.Close()
	r := &running{
		target:  target{base: fmt.Sprintf("http://127.0.0.1:%d/api/subgraphs/id/", port), token: devnet.APIKey},
		command: exec.Command("taskset", "-c", b.cpus, c.binary, filepath.Join(dir, "config.json")),
		exited:  make(chan struct{}),
	}
	r.command.Stdout, r.command.Stderr, r.command.Env = output, output, append(os.Environ(), "RUST_LOG=info", "NO_COLOR=1")
	r.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if c.floor {
		r.command.Env = append(r.command.Env, floorVariable+"="+floorSpecOf(network))
	}
	if err := r.command.Start(); err != nil {
		return nil, err
	}
	go func() {
		_ = r.command.Wait() // it is killed, or its log tells why it ended
		close(r.exited)
	}()
	if err := r.awaitAnswer(ctx, network); err != nil {
		r.stop()
		log, _ := os.ReadFile(output.Name())
		return nil, fmt.Errorf("%w; its log ends:\n%s", err, log[max(0, len(log)-3000):])
	}
	return r, nil
}

func writeConfig(dir string, c contender, network *devnet.Network) (port int, err error) {
	var ports [2]int
	for i := range ports {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return 0, err
		}
		defer listener.Close()
		ports[i] = listener.Addr().(*net.TCPAddr).Port
	}
	settings := network.Config()
	settings["port_api"], settings["port_metrics"], settings["data_dir"], settings["log_json"] = ports[0], ports[1], filepath.Join(dir, "data"), true
	if c.hedged {
		settings["fanout"] = "hedged"
	}
	text, err := json.Marshal(settings)
	if err != nil {
		return 0, err
	}
	return ports[0], os.WriteFile(filepath.Join(dir, "config.json"), text, 0o600)
}

func (r *running) awaitAnswer(ctx context.Context, network *devnet.Network) error {
	began, client := time.Now(), newClient()
	defer client.CloseIdleConnections()
	for r.ask(ctx, client, network, network.Subgraph()).failed {
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-r.exited:
			return errors.New("it exited")
		case <-time.After(50 * time.Millisecond):
		}
		if time.Since(began) > startLimit {
			return errors.New("it gave no answer")
		}
	}
	r.startup = time.Since(began)
	return nil
}

func (r *running) stop() {
	if r.command != nil {
		_ = r.command.Process.Kill() // it may have exited
		<-r.exited
	}
}

// cpuTime is the user and system time of all the process's threads.
func (r *running) cpuTime() time.Duration {
	fields := strings.Fields(r.proc("stat", ") "))
	if len(fields) < 13 {
		return 0
	}
	user, _ := strconv.Atoi(fields[11])
	system, _ := strconv.Atoi(fields[12])
	return time.Duration(user+system) * clockTick
}

// megabytes reads a field of the process's status.
func (r *running) megabytes(field string) float64 {
	var kilobytes float64
	_, _ = fmt.Sscan(r.proc("status", field+":"), &kilobytes) // zero for an indexer
	return kilobytes / 1024
}

// proc returns what follows marker in one of the process's files in /proc.
func (r *running) proc(file, marker string) string {
	if r.command == nil {
		return ""
	}
	text, _ := os.ReadFile(fmt.Sprintf("/proc/%d/%s", r.command.Process.Pid, file))
	_, rest, _ := strings.Cut(string(text), marker)
	return rest
}
