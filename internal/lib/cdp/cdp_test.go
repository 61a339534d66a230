package cdp_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/base64"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net/url"
	"regexp"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/golang-jwt/jwt/v5"

	"graphgateway/internal/lib/cdp"
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func inPEM(kind string, der []byte) string {
	return string(pem.EncodeToMemory(&pem.Block{Type: kind, Bytes: der}))
}

// The header and claims are those that @coinbase/cdp-sdk 1.57.0 makes.
func TestTokenHasTheSDKsForm(t *testing.T) {
	const claims = `{"exp":946684920,"iat":946684800,"iss":"cdp","nbf":946684800,"sub":"id","uris":["POST api.cdp.coinbase.com/platform/v2/x402/settle"]}`
	public, edwards, _ := ed25519.GenerateKey(nil)
	curve := must(ecdsa.GenerateKey(elliptic.P256(), nil))
	sec1 := inPEM("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(curve)))
	for _, c := range []struct {
		secret, algorithm string
		public            crypto.PublicKey
	}{
		{base64.StdEncoding.EncodeToString(edwards), "EdDSA", public},
		{sec1, "ES256", curve.Public()},
		{strings.ReplaceAll(sec1, "\n", `\n`), "ES256", curve.Public()},
		{inPEM("PRIVATE KEY", must(x509.MarshalPKCS8PrivateKey(curve))), "ES256", curve.Public()},
	} {
		synctest.Test(t, func(t *testing.T) {
			signed := must(must(cdp.ParseKey("id", c.secret)).Token("POST", must(url.Parse("https://API.cdp.coinbase.com:443/platform/v2/x402/settle?a=b"))))
			token := must(jwt.Parse(signed, func(*jwt.Token) (any, error) { return c.public, nil }))
			header := regexp.MustCompile(`^{"alg":"` + c.algorithm + `","kid":"id","nonce":"[0-9a-f]{32}","typ":"JWT"}$`)
			if !header.Match(must(json.Marshal(token.Header))) || string(must(json.Marshal(token.Claims))) != claims {
				t.Errorf("got %v and %v", token.Header, token.Claims)
			}
		})
	}
}

func TestBadKeysAreExplainedAndNotQuoted(t *testing.T) {
	for secret, want := range map[string]string{
		"hunter2":                  "64 bytes in base64",
		`{"privateKey":"hunter2"}`: "privateKey alone",
		"-----BEGIN EC PRIVATE KEY----- hunter2 -----END EC PRIVATE KEY-----":                                  "line breaks",
		base64.StdEncoding.EncodeToString(make([]byte, 32)):                                                    "64 bytes",
		base64.StdEncoding.EncodeToString(make([]byte, 64)):                                                    "damaged",
		inPEM("EC PRIVATE KEY", must(x509.MarshalECPrivateKey(must(ecdsa.GenerateKey(elliptic.P384(), nil))))): "P-256",
	} {
		if _, err := cdp.ParseKey("id", secret); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hunter2") {
			t.Errorf("want %q, got %v", want, err)
		}
	}
}

func TestPrintingAKeyShowsNoSecret(t *testing.T) {
	private := ed25519.NewKeyFromSeed([]byte(strings.Repeat("hunter2.", 4)))
	key := must(cdp.ParseKey("id", base64.StdEncoding.EncodeToString(private)))
	if printed := fmt.Sprintf("%+v", key); strings.Contains(printed, "104 117 110") {
		t.Error(printed)
	}
}
