// A careful wallet: it signs only what viem itself would write for the page that asks.
import assert from 'node:assert/strict';
import process from 'node:process';
import { hexToString } from 'viem';
import { privateKeyToAccount } from 'viem/accounts';
import { createSiweMessage, parseSiweMessage, validateSiweMessage } from 'viem/siwe';

const { PRIVATE_KEY, RAW_MESSAGE, HOST, CHAIN_ID } = process.env;
const account = privateKeyToAccount(PRIVATE_KEY);
const message = parseSiweMessage(hexToString(RAW_MESSAGE));
assert.equal(createSiweMessage(message), hexToString(RAW_MESSAGE));
assert.equal(message.chainId, Number(CHAIN_ID));
assert.ok(validateSiweMessage({ message, address: account.address, domain: HOST, scheme: 'http' }));
process.stdout.write(await account.signMessage({ message: { raw: RAW_MESSAGE } }));
