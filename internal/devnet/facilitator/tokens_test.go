package facilitator

import (
	"crypto/ed25519"
	"encoding/base64"
	"net/http"
	"net/http/httptest"
	"testing"
	"testing/synctest"
	"time"

	"graphgateway/internal/lib/cdp"
)

func TestATokenServesOneCallForTwoMinutes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		const target = "http://a.example/supported"
		public, private, _ := ed25519.GenerateKey(nil)
		key, err := cdp.ParseKey("id", base64.StdEncoding.EncodeToString(private))
		if err != nil {
			t.Fatal(err)
		}
		sign := func(method, target string) string {
			token, _ := key.Token(method, httptest.NewRequest(method, target, nil).URL)
			return token
		}
		guarded, expired := DemandTokens("id", public, New()), sign(http.MethodGet, target)
		<-time.After(longestToken + time.Second)
		good := sign(http.MethodGet, target)
		for i, token := range []string{
			good, good, "", expired,
			sign(http.MethodPost, target), sign(http.MethodGet, "http://b.example/supported"), sign(http.MethodGet, "http://a.example/verify"),
		} {
			request, recorder := httptest.NewRequest(http.MethodGet, target, nil), httptest.NewRecorder()
			request.Header.Set("Authorization", "Bearer "+token)
			if guarded.ServeHTTP(recorder, request); (recorder.Code == http.StatusOK) != (i == 0) {
				t.Errorf("token %d: status %d: %s", i, recorder.Code, recorder.Body)
			}
		}
	})
}
