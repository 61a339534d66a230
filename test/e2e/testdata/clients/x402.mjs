import assert from 'node:assert/strict';
import { ExactEvmScheme } from '@x402/evm/exact/client';
import { decodePaymentResponseHeader, wrapFetchWithPayment, x402Client } from '@x402/fetch';
import { generatePrivateKey, privateKeyToAccount } from 'viem/accounts';

const url = process.env.QUERY_URL.replace('/api/', '/api/x402/');
const pay = (account, query) => wrapFetchWithPayment(fetch, new x402Client().register('eip155:84532', new ExactEvmScheme(account)))(url, {
  method: 'POST',
  headers: { 'content-type': 'application/json' },
  body: JSON.stringify({ query }),
});
const payer = privateKeyToAccount(process.env.PAYER_KEY);

const paid = await pay(payer, '{ tokens(first: 1) { symbol } }');
assert.deepEqual(await paid.json(), { data: { tokens: [{ symbol: 'GRT' }] } });
const settlement = decodePaymentResponseHeader(paid.headers.get('payment-response'));
assert.equal(settlement.success, true);
assert.equal(settlement.payer, payer.address);

const free = await pay(payer, '{ tokens {');
assert.equal((await free.json()).errors[0].extensions.code, 'BAD_QUERY');
assert.equal(free.headers.get('payment-response'), null);

const refused = await pay(privateKeyToAccount(generatePrivateKey()), '{ tokens { symbol } }');
assert.equal(refused.status, 402);
assert.equal(JSON.parse(atob(refused.headers.get('payment-required'))).error, 'Verification failed: insufficient_funds');
