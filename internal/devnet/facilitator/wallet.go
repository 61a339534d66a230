package facilitator

import (
	"crypto/rand"
	"math/big"
	"time"

	"github.com/ethereum/go-ethereum/crypto"
	"github.com/holiman/uint256"

	"graphgateway/graph"
	"graphgateway/internal/lib/eip712"
	"graphgateway/internal/x402"
)

// PayerKey is the key of the account that has Funds. It is public.
const PayerKey = "0x7834303278343032783430327834303278343032783430327834303278343032"

const transferType = "TransferWithAuthorization(address from,address to,uint256 value,uint256 validAfter,uint256 validBefore,bytes32 nonce)"

// digest returns what the token wants signed for a transfer.
func digest(a *x402.Authorization) graph.Hash {
	token := Offer()
	return eip712.New(eip712.TypeHash(transferType)).Address(a.From).Address(a.To).
		Word(a.Value.Bytes32()).Word(a.ValidAfter.Bytes32()).Word(a.ValidBefore.Bytes32()).Word(*a.Nonce).
		Digest(eip712.Domain(token.Extra.Name, token.Extra.Version, chainID, token.Asset))
}

// signedBy is as strict as USDC: v is 27 or 28, and s is in the lower half.
func signedBy(signer x402.Address, signature []byte, signed graph.Hash) bool {
	if len(signature) != len(graph.Signature{}) {
		return false
	}
	r, s := new(big.Int).SetBytes(signature[:32]), new(big.Int).SetBytes(signature[32:64])
	recovered, err := graph.Signature(signature).Recover(signed)
	return err == nil && x402.Address(recovered) == signer && crypto.ValidateSignatureValues(signature[64]-27, r, s, true)
}

// Wallet signs payments as a client does.
type Wallet struct{ key *graph.SigningKey }

// Payer returns the wallet of PayerKey.
func Payer() Wallet { return walletOf(PayerKey) }

// NewWallet returns a wallet without money, the same one for the same name.
func NewWallet(name string) Wallet {
	return walletOf(graph.Keccak256([]byte("devnet wallet " + name)).String())
}

func walletOf(text string) Wallet {
	key, err := graph.ParseSigningKey(text)
	if err != nil { // a constant or a hash
		panic(err)
	}
	return Wallet{key}
}

// Address returns the wallet's account.
func (w Wallet) Address() x402.Address { return x402.Address(w.key.Address()) }

// Pay returns a new payment for Offer.
func (w Wallet) Pay() *x402.Payment {
	payment := &x402.Payment{Version: x402.Version, Accepted: Offer()}
	var nonce graph.Hash
	_, _ = rand.Read(nonce[:]) // never fails
	now := uint64(time.Now().Unix())
	payment.Payload.Authorization = x402.Authorization{
		From: w.Address(), To: payment.Accepted.PayTo, Value: uint256.NewInt(payment.Accepted.Amount), Nonce: &nonce,
		ValidAfter: uint256.NewInt(now - 600), ValidBefore: uint256.NewInt(now + payment.Accepted.MaxTimeoutSeconds),
	}
	w.Sign(payment)
	return payment
}

// Sign replaces a payment's signature.
func (w Wallet) Sign(payment *x402.Payment) {
	signature, _ := w.key.Sign(digest(&payment.Payload.Authorization)) // the key is valid
	payment.Payload.Signature = signature[:]
}
