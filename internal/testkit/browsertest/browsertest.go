// Package browsertest drives headless Chromium, which reaches nothing but 127.0.0.1.
package browsertest

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

const (
	patience = 2 * time.Minute

	narrow, wide, height = 375, 1280, 700
)

// Tab is one tab of a headless browser, driven by the DevTools protocol over a pipe.
type Tab struct {
	t       *testing.T
	out     *os.File
	in      *bufio.Reader
	session string
	calls   int
	// complaints are uncaught exceptions and breaches of the content security policy.
	complaints []string
}

type object = map[string]any

// Open starts a browser with a narrow screen. It stops with the test, which fails if a page
// threw an exception or broke its policy. Without GATEWAY_TEST_CHROMIUM the test is skipped.
func Open(t *testing.T) *Tab {
	program := os.Getenv("GATEWAY_TEST_CHROMIUM")
	if program == "" {
		t.Skip("set GATEWAY_TEST_CHROMIUM to the browser's command, such as chromium")
	}
	args := []string{
		"--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
		"--remote-debugging-pipe", "--user-data-dir=" + t.TempDir(),
	}
	if os.Geteuid() == 0 { // it does not start as root otherwise
		args = append(args, "--no-sandbox")
	}
	var theirs, ours [2]*os.File
	var errs [2]error
	theirs[0], ours[0], errs[0] = os.Pipe()
	ours[1], theirs[1], errs[1] = os.Pipe()
	command := exec.Command(program, args...)
	command.ExtraFiles = theirs[:]
	// Wait then also waits for the children that share its stderr, and write to its folder.
	command.Stderr, command.WaitDelay = new(strings.Builder), 10*time.Second
	if err := command.Start(); err != nil || errs != [2]error{} {
		t.Fatal(err, errs)
	}
	theirs[0].Close()
	theirs[1].Close()
	_ = ours[1].SetReadDeadline(time.Now().Add(4 * patience))
	t.Cleanup(func() {
		ours[0].Close() // which ends the browser
		defer ours[1].Close()
		defer time.AfterFunc(patience, func() { _ = command.Process.Kill() }).Stop()
		_ = command.Wait()
	})

	c := &Tab{t: t, out: ours[0], in: bufio.NewReader(ours[1])}
	target := c.Call("Target.createTarget", object{"url": "about:blank"}).TargetID
	c.session = c.Call("Target.attachToTarget", object{"targetId": target, "flatten": true}).SessionID
	c.Call("Runtime.enable", nil)
	c.Call("Log.enable", nil)
	c.Call("Emulation.setFocusEmulationEnabled", object{"enabled": true})
	c.resize(narrow, height)
	t.Cleanup(func() {
		for _, complaint := range c.complaints {
			t.Error(complaint)
		}
	})
	return c
}

// Result has the fields that we read of any method's result.
type Result struct {
	TargetID, SessionID string
	Result              struct{ Value any }
	Data                []byte
}

// Call invokes a method of the DevTools protocol.
func (c *Tab) Call(method string, params object) Result {
	c.t.Helper()
	c.calls++
	request := struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  object `json:"params,omitempty"`
	}{c.calls, c.session, method, params}
	if _, err := c.out.Write(append([]byte(Literal(request)), 0)); err != nil {
		c.t.Fatal(err)
	}
	for {
		line, err := c.in.ReadString(0)
		var message struct {
			ID     int
			Method string
			Result Result
		}
		if err != nil || json.Unmarshal([]byte(line[:len(line)-1]), &message) != nil {
			c.t.Fatalf("%s: %v: %s", method, err, line)
		}
		if message.ID == c.calls {
			return message.Result
		}
		if message.Method == "Runtime.exceptionThrown" || message.Method == "Log.entryAdded" && strings.Contains(line, `"source":"security"`) {
			c.complaints = append(c.complaints, line)
		}
	}
}

// Eval returns the value of a script.
func (c *Tab) Eval(script string) any {
	c.t.Helper()
	return c.Call("Runtime.evaluate", object{"expression": script, "returnByValue": true}).Result.Value
}

// Await returns once a script is true.
func (c *Tab) Await(script string) {
	c.t.Helper()
	poll, deadline := time.NewTicker(50*time.Millisecond), time.After(patience)
	defer poll.Stop()
	for c.Eval("Boolean("+script+")") != true {
		select {
		case <-poll.C:
		case <-deadline:
			c.t.Fatalf("gave up waiting for: %s\nThe page says: %v", script, c.Eval("document.body.innerText"))
		}
	}
}

// AwaitText returns once the page shows all of texts.
func (c *Tab) AwaitText(texts ...string) {
	c.t.Helper()
	c.Await(Literal(texts) + ".every((text) => document.querySelector('main').textContent.includes(text))")
}

// Enter types into a field, or chooses from a menu.
func (c *Tab) Enter(selector, value string) {
	c.t.Helper()
	c.Await(`((field) => field && (field.value = ` + Literal(value) + `,
		['input', 'change'].map((type) => field.dispatchEvent(new Event(type)))))(document.querySelector("` + selector + `"))`)
}

// Click waits for an element, and clicks it from a script.
func (c *Tab) Click(selector string) {
	c.t.Helper()
	c.Await(`(document.querySelector("` + selector + `").click(), true)`)
}

// Mouse clicks where an element is, so that the focus moves as it does for a user.
func (c *Tab) Mouse(selector string) {
	c.t.Helper()
	element := `document.querySelector("` + selector + `")`
	c.Await("(" + element + ".scrollIntoView({block: 'nearest'}), true)")
	box, _ := c.Eval(element + ".getBoundingClientRect().toJSON()").(object)
	middle := func(from, to string) float64 { return (box[from].(float64) + box[to].(float64)) / 2 }
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		c.Call("Input.dispatchMouseEvent", object{"type": kind, "x": middle("left", "right"), "y": middle("top", "bottom"), "button": "left", "clickCount": 1})
	}
}

// Write types at the caret.
func (c *Tab) Write(text string) { c.Call("Input.insertText", object{"text": text}) }

// Ctrl is a modifier for Press.
const Ctrl = 2

// Press strikes a key, whose code is Windows's for it.
func (c *Tab) Press(key string, code, modifiers int) {
	for _, kind := range []string{"rawKeyDown", "keyUp"} {
		c.Call("Input.dispatchKeyEvent", object{"type": kind, "key": key, "windowsVirtualKeyCode": code, "modifiers": modifiers})
	}
}

func (c *Tab) resize(width, height float64) {
	c.Call("Emulation.setDeviceMetricsOverride", object{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false})
}

// Screenshots saves the page wide and narrow, light and dark, if GATEWAY_TEST_SCREENSHOTS
// names a folder.
func (c *Tab) Screenshots(name string) {
	dir := os.Getenv("GATEWAY_TEST_SCREENSHOTS")
	if dir == "" {
		return
	}
	defer c.resize(narrow, height)
	for screen, width := range map[string]float64{"wide": wide, "narrow": narrow} {
		c.resize(width, height)
		whole, _ := c.Eval("document.documentElement.scrollHeight").(float64)
		c.resize(width, whole)
		for _, scheme := range []string{"dark", "light"} {
			c.Call("Emulation.setEmulatedMedia", object{"features": []object{{"name": "prefers-color-scheme", "value": scheme}}})
			image := c.Call("Page.captureScreenshot", nil).Data
			if err := os.WriteFile(filepath.Join(dir, name+"-"+screen+"-"+scheme+".png"), image, 0o600); err != nil {
				c.t.Error(err)
			}
		}
	}
}

// Literal writes plain data as JavaScript.
func Literal[T any](value T) string {
	text, err := json.Marshal(value)
	if err != nil {
		panic(err)
	}
	return string(text)
}
