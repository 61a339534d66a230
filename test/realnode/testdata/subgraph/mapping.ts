// The local network's subgraph: eight tokens, and in each block one swap from a
// token to the next. A manifest names one of the handlers.
import { BigDecimal, BigInt, Entity, ens, ethereum, store } from "@graphprotocol/graph-ts";

const FAULT_BLOCK = 1010;

const SYMBOLS = ["GRT", "WETH", "USDC", "WBTC", "DAI", "LINK", "UNI", "ARB"];
const NAMES = ["Graph Token", "Wrapped Ether", "USD Coin", "Wrapped BTC", "Dai Stablecoin", "Chainlink", "Uniswap", "Arbitrum"];
const DECIMALS = [18, 18, 6, 8, 18, 18, 18, 18];
const PRICES = ["0.1", "3000", "1", "90000", "1", "15", "8", "0.5"];

function hex(value: i32, digits: i32): string {
  return "0x" + value.toString(16).padStart(digits, "0");
}

function tokenID(index: i32): string {
  return hex(index + 1, 40);
}

function createTokens(): void {
  for (let i = 0; i < SYMBOLS.length; i++) {
    const token = new Entity();
    token.setString("symbol", SYMBOLS[i]);
    token.setString("name", NAMES[i]);
    token.setI32("decimals", DECIMALS[i]);
    token.setBigDecimal("priceUSD", BigDecimal.fromString(PRICES[i]));
    token.setBigInt("txCount", BigInt.zero());
    store.set("Token", tokenID(i), token);
  }
}

export function handleBlock(block: ethereum.Block): void {
  const number = block.number.toI32();
  const sold = number % SYMBOLS.length;
  const bought = (number + 1) % SYMBOLS.length;
  if (store.get("Token", tokenID(sold)) === null) createTokens();

  const token = store.get("Token", tokenID(sold))!;
  token.setBigInt("txCount", token.getBigInt("txCount").plus(BigInt.fromI32(1)));
  store.set("Token", tokenID(sold), token);

  const usd = block.number.toBigDecimal();
  const swap = new Entity();
  swap.setBigInt("blockNumber", block.number);
  swap.setBigInt("timestamp", block.timestamp);
  swap.setBytes("sender", block.author);
  swap.setString("tokenIn", tokenID(sold));
  swap.setString("tokenOut", tokenID(bought));
  swap.setBigDecimal("amountIn", usd.div(BigDecimal.fromString(PRICES[sold])));
  swap.setBigDecimal("amountOut", usd.div(BigDecimal.fromString(PRICES[bought])));
  swap.setBigDecimal("amountUSD", usd);
  store.set("Swap", hex(number, 16), swap);
}

// A failed assertion is a deterministic error.
export function handleBlockOrAbort(block: ethereum.Block): void {
  assert(block.number.toI32() != FAULT_BLOCK, "a fault on purpose");
  handleBlock(block);
}

// graph-node fails this look-up, and retries it, while it has no ENS names.
export function handleBlockWithName(block: ethereum.Block): void {
  if (block.number.toI32() == FAULT_BLOCK) ens.nameByHash("0x01");
  handleBlock(block);
}

// Words that bytes and a linguistic collation put in different orders.
const WORDS = ["apple", "Banana", "cherry", "Éclair", "_under", "a-b", "ab", "Zebra", "1-5", "12-3", "éa", "~x"];

export function handleBlockWithTags(block: ethereum.Block): void {
  handleBlock(block);
  const i = block.number.toI32() % WORDS.length;
  const tag = new Entity();
  tag.setString("name", WORDS[(i + 5) % WORDS.length]);
  tag.setString("token", tokenID(i % 3));
  tag.setString("parent", WORDS[i % 2]);
  store.set("Tag", WORDS[i], tag);

  const sale = new Entity();
  sale.setString("tag", WORDS[i]);
  sale.setBigDecimal("usd", block.number.toBigDecimal());
  store.set("Sale", "auto", sale);
}
