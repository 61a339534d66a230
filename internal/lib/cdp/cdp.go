// Package cdp signs the bearer tokens that the Coinbase Developer Platform wants
// with each call, in the form that its SDK makes them.
package cdp

import (
	"crypto"
	"crypto/ed25519"
	"crypto/elliptic"
	"crypto/rand"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"net/url"
	"strings"
	"time"

	"github.com/golang-jwt/jwt/v5"
)

const lifetime = 2 * time.Minute

// Key is a secret API key. It is safe for concurrent use.
type Key struct {
	id     string
	method jwt.SigningMethod
	// A function, so that printing a Key shows no secret.
	private func() crypto.Signer
}

// ParseKey reads an Ed25519 key in base64, or a P-256 key in PEM, whose line
// breaks may be written \n. Its errors quote nothing of the secret.
func ParseKey(id, secret string) (*Key, error) {
	method, private, err := parseSecret(strings.TrimSpace(strings.ReplaceAll(secret, `\n`, "\n")))
	if err != nil {
		return nil, err
	}
	return &Key{id, method, func() crypto.Signer { return private }}, nil
}

func parseSecret(secret string) (jwt.SigningMethod, crypto.Signer, error) {
	switch {
	case strings.HasPrefix(secret, "{"):
		return nil, nil, errors.New("want the key file's privateKey alone, not its whole JSON")
	case strings.HasPrefix(secret, "-----"):
		key, err := jwt.ParseECPrivateKeyFromPEM([]byte(secret))
		if err != nil || key.Curve != elliptic.P256() {
			return nil, nil, errors.New("want PEM that holds an unencrypted ECDSA private key on P-256, with its line breaks")
		}
		return jwt.SigningMethodES256, key, nil
	}
	pair, err := base64.RawStdEncoding.DecodeString(strings.TrimRight(secret, "="))
	if err != nil || len(pair) != ed25519.PrivateKeySize {
		return nil, nil, errors.New("want an Ed25519 key as 64 bytes in base64, or an ECDSA key in PEM")
	}
	key := ed25519.NewKeyFromSeed(pair[:ed25519.SeedSize])
	if !key.Equal(ed25519.PrivateKey(pair)) {
		return nil, nil, errors.New("the Ed25519 key is damaged: its public half does not match its private half")
	}
	return jwt.SigningMethodEdDSA, key, nil
}

var defaultPorts = map[string]string{"http": ":80", "https": ":443"}

// Token returns a new token that is good for one method, host and path.
func (k *Key) Token(method string, target *url.URL) (string, error) {
	host, now := strings.TrimSuffix(strings.ToLower(target.Host), defaultPorts[target.Scheme]), time.Now()
	token := jwt.NewWithClaims(k.method, jwt.MapClaims{
		"iss": "cdp", "sub": k.id, "uris": []string{method + " " + host + target.EscapedPath()},
		"iat": now.Unix(), "nbf": now.Unix(), "exp": now.Add(lifetime).Unix(),
	})
	var nonce [16]byte
	_, _ = rand.Read(nonce[:]) // never fails
	token.Header["kid"], token.Header["nonce"] = k.id, hex.EncodeToString(nonce[:])
	return token.SignedString(k.private())
}
