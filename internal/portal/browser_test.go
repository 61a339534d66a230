package portal_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"graphgateway/internal/devnet"
	"graphgateway/internal/testkit/browsertest"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/testkit/porttest"
)

const markup = "<img src=x onerror=alert(1)>"

// provider is an EIP-1193 wallet on Arbitrum that leaves signing to the test.
const provider = `window.ethereum = { request: ({ method, params }) => new Promise((resolve, reject) => {
	if (method === 'personal_sign') window.asked = { params, resolve, reject };
	else resolve({ eth_requestAccounts: [%q], eth_chainId: '0xa4b1' }[method]);
}) }`

func signWithViem(t *testing.T, modules, host, rawMessage string) string {
	node := exec.CommandContext(t.Context(), "node", "--input-type=module", "--eval", string(must(os.ReadFile("testdata/wallet.mjs"))))
	node.Dir, node.Stderr = filepath.Dir(modules), os.Stderr
	node.Env = append(os.Environ(), "PRIVATE_KEY="+privateKey(1), "RAW_MESSAGE="+rawMessage, "HOST="+host, "CHAIN_ID=42161")
	signature, err := node.Output()
	if err != nil {
		t.Fatalf("viem: %v", err)
	}
	return string(signature)
}

func TestPortalInChromium(t *testing.T) {
	modules := os.Getenv("GATEWAY_TEST_NODE_MODULES")
	if modules == "" {
		t.Skip("set GATEWAY_TEST_NODE_MODULES to a folder with viem")
	}
	c, port := browsertest.Open(t), porttest.Reserve(t)
	host := fmt.Sprint("127.0.0.1:", port)
	g := gatewaytest.Start(t, devnet.Options{NoKafka: true}, func(s gatewaytest.Settings) {
		withPortal(object{"url": "http://" + host, "per_customer": object{"monthly_queries": 20}})(s)
		s["port_api"] = port
	})
	script := visit(t, g, 1)
	shows := func(name string, texts ...string) {
		t.Helper()
		c.Await(browsertest.Literal(texts) + ".every((text) => document.body.textContent.includes(text))")
		if c.Eval("!document.querySelector('[src=x]') && document.documentElement.scrollWidth <= innerWidth") != true {
			t.Errorf("%s: markup became an element, or the page is wider than the screen", name)
		}
		c.Screenshots("portal-" + name)
	}
	takeSecret := func() string {
		t.Helper()
		c.Await("document.querySelector('.secret')")
		secret := fmt.Sprint(c.Eval("document.querySelector('.secret').textContent"))
		shows("secret", "shown only once")
		c.Click("[name=confirm]")
		c.Await("!document.documentElement.outerHTML.includes(" + browsertest.Literal(secret) + ")")
		return secret
	}

	c.Call("Page.enable", nil)
	c.Call("Page.navigate", object{"url": g.URL + "/portal"})
	shows("no-wallet", "No wallet was found", "20queries a month")
	c.Call("Page.addScriptToEvaluateOnNewDocument", object{"source": fmt.Sprintf(provider, address(1))})
	c.Call("Page.reload", nil)
	c.Click("[name=sign-in]")
	c.Await("window.asked && (asked.reject({ code: 4001 }), delete window.asked)")
	shows("declined", "You declined")
	c.Click("[name=sign-in]")
	c.Await("window.asked")
	c.Eval("asked.resolve(" + browsertest.Literal(signWithViem(t, modules, host, fmt.Sprint(c.Eval("asked.params[0]")))) + ")")
	shows("no-keys", "no keys yet", "20 left of 20", address(1)[:8])
	if cookie := c.Eval("document.cookie"); cookie != "" {
		t.Errorf("scripts can read the cookie %v", cookie)
	}

	c.Click("[name=create]")
	c.Enter("[name=name]", markup)
	c.Enter("[name=subgraphs]", "not-an-id")
	c.Click("[name=confirm]")
	c.Await("document.querySelector('dialog .notice')")
	shows("form", "subgraphs")
	c.Enter("[name=subgraphs]", g.Net.Subgraph().String()+", ")
	c.Enter("[name=monthly_queries]", "15")
	c.Click("[name=confirm]")
	first := takeSecret()
	script.wantQuery(first, "")

	c.Click("[href='#/playground']")
	c.Await("document.querySelector('[name=target]')?.value.includes(" + browsertest.Literal(g.Net.Subgraph()) + ")")
	c.Click("[name=run]")
	shows("playground", `"data"`)
	if kept := fmt.Sprint(c.Eval("JSON.stringify([localStorage, sessionStorage])")); strings.Contains(kept, first) {
		t.Errorf("the browser keeps the secret: %s", kept)
	}

	c.Click("nav [href='#/']")
	c.Click("[name=rotate]")
	c.Enter("[name=overlap]", "3600")
	c.Click("[name=confirm]")
	second := takeSecret()
	script.wantQuery(first, "")
	script.wantQuery(second, "")
	shows("keys", markup, "1 subgraph", "15 a month", "old secret works until")

	c.Click("[name=edit]")
	c.Enter("[name=name]", "Production")
	c.Enter("[name=domains]", "shop.example")
	c.Click("[name=confirm]")
	c.AwaitText("Production", "1 website", "1 subgraph")
	script.wantQuery(second, "FORBIDDEN")

	// The session outlives the page, and usage arrives once the store has written it.
	c.Await(`(fetch('api/account').then((reply) => reply.json()).then(({ month }) => window.counted = month.queries), window.counted >= 4)`)
	c.Call("Page.navigate", object{"url": g.URL + "/portal/?again#/usage"})
	shows("usage", "Queries a day", "Production", g.Net.Deployment().String()[:8])
	c.Await("document.querySelector('.days span').offsetHeight > 20")

	c.Click("nav [href='#/']")
	c.Click("[name=revoke]")
	c.Click("[name=confirm]")
	c.AwaitText("revoked", "0 of 10 keys")
	script.wantQuery(second, "UNAUTHENTICATED")
	c.Click("[name=sign-out]")
	c.AwaitText("Sign in with your wallet")
}
