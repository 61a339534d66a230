package devnet

import (
	"encoding/binary"
	"fmt"
	"strings"

	"graphgateway/internal/devnet/store"
)

const swapsSchema = `
type Token { id: ID! symbol: String! name: String! decimals: Int! priceUSD: BigDecimal! txCount: BigInt! swaps: [Swap!]! }
type Swap {
  id: ID! blockNumber: BigInt! timestamp: BigInt! sender: Bytes!
  tokenIn: Token! tokenOut: Token! amountIn: BigDecimal! amountOut: BigDecimal! amountUSD: BigDecimal!
}
`

// newSwapsSchema is that of every version but the first.
var newSwapsSchema = strings.Replace(swapsSchema, "symbol: String!", "symbol: String! slug: String!", 1)

// swapsKept makes any filter or order cheap: the subgraph deletes older swaps.
const swapsKept = 1000

// droppedToken is the one that FaultDropsRow lacks.
const droppedToken = 1

type token struct {
	symbol, name string
	decimals     int64
	priceUSD     float64
}

var tokens = [...]token{
	{"GRT", "Graph Token", 18, 0.1}, {"WETH", "Wrapped Ether", 18, 3000}, {"USDC", "USD Coin", 6, 1},
	{"WBTC", "Wrapped BTC", 8, 90000}, {"DAI", "Dai Stablecoin", 18, 1}, {"LINK", "Chainlink", 18, 15},
	{"UNI", "Uniswap", 18, 8}, {"ARB", "Arbitrum", 18, 0.5},
}

// market is the token-and-swap subgraph at one block. Each block has one swap,
// from one token to the next, and all data follows from block numbers.
type market struct {
	chain    timeline
	block    uint64
	head     uint64 // of the database that is read
	quirks   *Quirks
	logger   string
	dropsRow bool
}

func (m market) table(entity string) store.Rows {
	if m.block < StartBlock { // graph-node's earliest block is the one before
		return store.Rows{}
	}
	switch entity {
	case "Token":
		return store.Rows{Len: len(tokens), At: m.token, ID: tokenID}
	case "Trader":
		return store.Rows{Len: len(traders), At: m.trader}
	case "Note":
		return m.swaps(m.note)
	default:
		return m.swaps(m.swap)
	}
}

// text is a string as its database sorts it.
func (m market) text(s string) any {
	if m.quirks.Linguistic {
		return store.Linguistic(s)
	}
	return s
}

func (m market) swaps(entity func(block uint64) store.Entity) store.Rows {
	count := min(m.block-StartBlock+1, swapsKept)
	oldest := m.block - count + 1
	return store.Rows{
		Len: int(count),
		At: func(i int) store.Entity {
			// This table slides, and queries read it from either end.
			if m.dropsRow && (i == 1 || i == int(count)-2) {
				return nil
			}
			return entity(oldest + uint64(i))
		},
		ID: func(i int) string { return swapID(oldest + uint64(i)) },
	}
}

func tokenID(index int) string   { return fmt.Sprintf("0x%040x", index+1) }
func swapID(block uint64) string { return fmt.Sprintf("0x%016x", block) }

func tokensSwapped(block uint64) (in, out int) {
	return int(block % uint64(len(tokens))), int((block + 1) % uint64(len(tokens)))
}

func (m market) token(index int) store.Entity {
	if m.dropsRow && index == droppedToken {
		return nil
	}
	return fields(func(name string) any {
		switch name {
		case "id":
			return tokenID(index)
		case "symbol":
			return m.text(tokens[index].symbol)
		case "slug":
			return strings.ToLower(tokens[index].symbol)
		case "name":
			return m.text(tokens[index].name)
		case "decimals":
			return tokens[index].decimals
		case "priceUSD":
			return store.Decimal(tokens[index].priceUSD)
		case "txCount": // StartBlock swaps the first token
			return bigInt((m.block - StartBlock + uint64(len(tokens)-index)) / uint64(len(tokens)))
		default:
			return m.swaps(func(block uint64) store.Entity {
				if in, _ := tokensSwapped(block); in != index {
					return nil
				}
				return m.swap(block)
			})
		}
	})
}

func (m market) swap(block uint64) store.Entity {
	in, out := tokensSwapped(block)
	return fields(func(name string) any {
		switch name {
		case "id":
			return swapID(block)
		case "blockNumber":
			return bigInt(block)
		case "timestamp":
			return bigInt(uint64(m.chain.timeOf(block).Unix()))
		case "sender":
			return deriveAddress(fmt.Sprint("trader ", block%97)).String()
		case "tokenIn":
			return m.token(in)
		case "tokenOut":
			return m.token(out)
		case "amountIn":
			return store.Decimal(m.swapUSD(block) / tokens[in].priceUSD)
		case "amountOut":
			return store.Decimal(m.swapUSD(block) / tokens[out].priceUSD)
		default:
			return store.Decimal(m.swapUSD(block))
		}
	})
}

func (m market) swapUSD(block uint64) float64 {
	hash := derive("swap %d", onFork(block, m.chain.eraOf(block).fork))
	return float64(100+binary.BigEndian.Uint32(hash[:])%1_000_000) / 100
}
