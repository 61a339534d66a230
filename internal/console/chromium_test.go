package console_test

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"
)

// chromium is one tab of a headless browser, driven by the DevTools protocol over a pipe.
type chromium struct {
	t       *testing.T
	out     *os.File
	in      *bufio.Reader
	session string
	calls   int
	// complaints are uncaught exceptions and breaches of the content security policy.
	complaints []string
}

type object = map[string]any

func startChromium(t *testing.T, program string) *chromium {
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

	c := &chromium{t: t, out: ours[0], in: bufio.NewReader(ours[1])}
	target := c.call("Target.createTarget", object{"url": "about:blank"}).TargetID
	c.session = c.call("Target.attachToTarget", object{"targetId": target, "flatten": true}).SessionID
	c.call("Runtime.enable", nil)
	c.call("Log.enable", nil)
	return c
}

// result has the fields that we read of any method's result.
type result struct {
	TargetID, SessionID string
	Result              struct{ Value any }
	Data                []byte
}

func (c *chromium) call(method string, params object) result {
	c.t.Helper()
	c.calls++
	request := struct {
		ID      int    `json:"id"`
		Session string `json:"sessionId,omitempty"`
		Method  string `json:"method"`
		Params  object `json:"params,omitempty"`
	}{c.calls, c.session, method, params}
	if _, err := c.out.Write(append(must(json.Marshal(request)), 0)); err != nil {
		c.t.Fatal(err)
	}
	for {
		line, err := c.in.ReadString(0)
		var message struct {
			ID     int
			Method string
			Result result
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

func (c *chromium) eval(script string) any {
	c.t.Helper()
	return c.call("Runtime.evaluate", object{"expression": script, "returnByValue": true}).Result.Value
}

// await returns once a script is true.
func (c *chromium) await(script string) {
	c.t.Helper()
	eventually(c.t, script, func() bool { return c.eval("Boolean("+script+")") == true })
}

// awaitText returns once the page shows all of texts.
func (c *chromium) awaitText(texts ...string) {
	c.t.Helper()
	c.await(string(must(json.Marshal(texts))) + ".every((text) => document.querySelector('main').textContent.includes(text))")
}

// enter types into a field, or chooses from a menu.
func (c *chromium) enter(selector, value string) {
	c.t.Helper()
	c.await(`((field) => field && (field.value = ` + string(must(json.Marshal(value))) + `,
		['input', 'change'].map((type) => field.dispatchEvent(new Event(type)))))(document.querySelector("` + selector + `"))`)
}

func (c *chromium) click(selector string) {
	c.t.Helper()
	c.await(`(document.querySelector("` + selector + `").click(), true)`)
}

// mouse clicks where an element is, so that the focus moves as it does for a user.
func (c *chromium) mouse(selector string) {
	c.t.Helper()
	element := `document.querySelector("` + selector + `")`
	c.await("(" + element + ".scrollIntoView({block: 'nearest'}), true)")
	box, _ := c.eval(element + ".getBoundingClientRect().toJSON()").(object)
	middle := func(from, to string) float64 { return (box[from].(float64) + box[to].(float64)) / 2 }
	for _, kind := range []string{"mousePressed", "mouseReleased"} {
		c.call("Input.dispatchMouseEvent", object{"type": kind, "x": middle("left", "right"), "y": middle("top", "bottom"), "button": "left", "clickCount": 1})
	}
}

// write types at the caret.
func (c *chromium) write(text string) { c.call("Input.insertText", object{"text": text}) }

const ctrl = 2

func (c *chromium) press(key string, code, modifiers int) {
	for _, kind := range []string{"rawKeyDown", "keyUp"} {
		c.call("Input.dispatchKeyEvent", object{"type": kind, "key": key, "windowsVirtualKeyCode": code, "modifiers": modifiers})
	}
}
