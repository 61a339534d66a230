//go:build linux

package main

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"maps"
	"net"
	"net/http"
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

const startLimit = 5 * time.Minute

// contender is something that answers queries for a local network.
type contender struct {
	name     string
	binary   string         // empty: the load goes straight to the best indexer, unpaid
	settings map[string]any // added to the network's config
}

// with returns the contender with one more setting.
func (c contender) with(key string, value any) contender {
	settings := map[string]any{key: value}
	maps.Copy(settings, c.settings)
	c.settings = settings
	return c
}

// running is a contender that is ready for load.
type running struct {
	target
	command        *exec.Cmd // nil for an indexer
	metrics, ready string    // URLs
	exited         chan struct{}

	startup, startupCPU time.Duration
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
	ports, err := writeConfig(dir, c, network)
	if err = errors.Join(err, evict(c.binary)); err != nil {
		return nil, err
	}
	output, err := os.Create(filepath.Join(dir, "log"))
	if err != nil {
		return nil, err
	}
	defer output.Close()
	r := &running{
		target:  target{base: fmt.Sprintf("http://127.0.0.1:%d/api/subgraphs/id/", ports[0]), token: devnet.APIKey},
		command: exec.Command("taskset", "-c", b.cpus, c.binary, filepath.Join(dir, "config.json")),
		metrics: fmt.Sprintf("http://127.0.0.1:%d/metrics", ports[1]),
		ready:   fmt.Sprintf("http://127.0.0.1:%d/ready", ports[0]),
		exited:  make(chan struct{}),
	}
	r.command.Stdout, r.command.Stderr, r.command.Env = output, output, append(os.Environ(), "RUST_LOG=info", "NO_COLOR=1")
	r.command.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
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

// writeConfig returns the ports of the API and the metrics.
func writeConfig(dir string, c contender, network *devnet.Network) (ports [2]int, err error) {
	for i := range ports {
		listener, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			return ports, err
		}
		defer listener.Close()
		ports[i] = listener.Addr().(*net.TCPAddr).Port
	}
	settings := network.Config()
	settings["port_api"], settings["port_metrics"], settings["data_dir"], settings["log_json"] = ports[0], ports[1], filepath.Join(dir, "data"), true
	maps.Copy(settings, c.settings)
	text, err := json.Marshal(settings)
	if err != nil {
		return ports, err
	}
	return ports, os.WriteFile(filepath.Join(dir, "config.json"), text, 0o600)
}

func (r *running) awaitAnswer(ctx context.Context, network *devnet.Network) error {
	began, client := time.Now(), newClient()
	defer client.CloseIdleConnections()
	for r.ask(ctx, client, network, network.Subgraph(), requestBody).failed {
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
	r.startup, r.startupCPU = time.Since(began), r.cpuTime()
	return nil
}

func (r *running) stop() {
	if r.command != nil {
		_ = r.command.Process.Kill() // it may have exited
		<-r.exited
	}
}

// evict drops a binary from the page cache. Otherwise the kernel maps, and counts
// as resident, however much of it happens to be cached in huge pages.
func evict(binary string) error {
	file, err := os.Open(binary)
	if err != nil {
		return err
	}
	defer file.Close()
	_ = file.Sync() // only clean pages can go; a read-only file system has no others
	return unix.Fadvise(int(file.Fd()), 0, 0, unix.FADV_DONTNEED)
}

// cpuTime is the user and system time of all the process's threads.
func (r *running) cpuTime() time.Duration {
	if r.command == nil {
		return 0
	}
	return cpuTimeOf(r.command.Process.Pid)
}

func cpuTimeOf(pid int) time.Duration {
	var used unix.Timespec
	// The id of a process's CPU clock, as clock_getcpuclockid(3) makes it.
	_ = unix.ClockGettime(int32(^pid<<3|2), &used) // zero once it has exited
	return time.Duration(used.Nano())
}

// stolenTime is how long this machine's CPUs have waited for a hypervisor.
func stolenTime() time.Duration {
	const column, tick = 8, 10 * time.Millisecond
	stat, _ := os.ReadFile("/proc/stat") // without it, nothing counts as stolen
	if fields := strings.Fields(string(stat)); len(fields) > column {
		ticks, _ := strconv.Atoi(fields[column])
		return time.Duration(ticks) * tick
	}
	return 0
}

// get reads a page to its end.
func get(client *http.Client, url string) error {
	response, err := client.Get(url)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s has status %d", url, response.StatusCode)
	}
	_, err = io.Copy(io.Discard, response.Body)
	return err
}

// binaryMB is the size of the files that the process maps, which is the most that they can add
// to its resident memory. Of a shared library it counts only what is resident.
func (r *running) binaryMB() (total float64) {
	if r.command == nil {
		return 0
	}
	binary, _ := os.Readlink(fmt.Sprintf("/proc/%d/exe", r.command.Process.Pid))
	mappings, _ := os.ReadFile(fmt.Sprintf("/proc/%d/smaps", r.command.Process.Pid)) // empty once it has exited
	counted := ""
	for line := range strings.Lines(string(mappings)) {
		switch fields := strings.Fields(line); {
		case fields[0] == counted:
			kilobytes, _ := strconv.ParseFloat(fields[1], 64)
			total += kilobytes / 1024
		case strings.HasSuffix(fields[0], ":"):
		case fields[len(fields)-1] == binary:
			counted = "Size:"
		case strings.HasPrefix(fields[len(fields)-1], "/"):
			counted = "Rss:"
		default:
			counted = ""
		}
	}
	return total
}

// megabytes reads a field of the process's status. It is zero for an indexer.
func (r *running) megabytes(field string) float64 {
	var kilobytes float64
	if r.command != nil {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", r.command.Process.Pid)) // empty once it has exited
		_, rest, _ := strings.Cut(string(status), field+":")
		_, _ = fmt.Sscan(rest, &kilobytes)
	}
	return kilobytes / 1024
}
