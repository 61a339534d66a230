package x402_test

import (
	"crypto"
	"crypto/ecdsa"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"net/http"
	"net/http/httptest"
	"net/url"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/graph"
	"graphgateway/internal/devnet/facilitator"
	"graphgateway/internal/testkit/gatewaytest"
	"graphgateway/internal/x402"
)

const keyID = "organizations/o/apiKeys/k"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func edwardsKey() (string, crypto.PublicKey) {
	public, private, _ := ed25519.GenerateKey(nil)
	return base64.StdEncoding.EncodeToString(private), public
}

func ecdsaKey() (string, crypto.PublicKey) {
	key := must(ecdsa.GenerateKey(elliptic.P256(), nil))
	return string(pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: must(x509.MarshalECPrivateKey(key))})), key.Public()
}

func signedOptions(base, secret string) x402.Options {
	return x402.Options{
		Chain: facilitator.Chain, Receiver: graph.Address(facilitator.Receiver()), Amount: facilitator.Price,
		FacilitatorURL: must(url.Parse(base)), FacilitatorKeyID: keyID, FacilitatorKeySecret: secret,
	}
}

func TestEveryCallBearsANewToken(t *testing.T) {
	for _, newKey := range []func() (string, crypto.PublicKey){edwardsKey, ecdsaKey} {
		synctest.Test(t, func(t *testing.T) {
			secret, public := newKey()
			chain, options := facilitator.New(), signedOptions("https://facilitator.example/platform/v2/x402/", secret)
			options.Transport = gatewaytest.Direct(facilitator.DemandTokens(keyID, public, http.StripPrefix("/platform/v2/x402", chain))).HTTP.Transport
			chain.SetConfirmationDelay(5 * time.Second)
			if _, err := x402.Check(t.Context(), options); err != nil {
				t.Error(err)
			}
			r := &rig{Till: must(x402.New(options))}
			defer r.Close()
			for range 2 {
				ticket := r.accept(t, facilitator.Payer().Pay(), "")
				if _, refusal := ticket.Settle("id"); refusal != nil {
					t.Error(refusal)
				}
				ticket.Close()
				<-time.After(time.Hour)
			}
		})
	}
}

func TestCheckSaysWhatIsWrongWithTheKey(t *testing.T) {
	secret, public := edwardsKey()
	other, _ := edwardsKey()
	otherKind, _ := ecdsaKey()
	server := httptest.NewServer(facilitator.DemandTokens(keyID, public, facilitator.New()))
	defer server.Close()
	if _, err := x402.Check(t.Context(), signedOptions(server.URL, secret)); err != nil {
		t.Error(err)
	}
	for _, c := range []struct{ id, secret, want string }{
		{keyID, other, "refuses tokens signed with facilitator_key"},
		{keyID, otherKind, "refuses tokens signed with facilitator_key"},
		{"another", secret, "refuses tokens signed with facilitator_key"},
		{keyID, secret[:40], "want an Ed25519 key"},
		{"", "", "wants other credentials"},
	} {
		options := signedOptions(server.URL, c.secret)
		options.FacilitatorKeyID = c.id
		if _, err := x402.Check(t.Context(), options); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("want %q, got %v", c.want, err)
		}
	}
}
