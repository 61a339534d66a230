import assert from 'node:assert/strict';
import { Client, fetchExchange } from '@urql/core';
import { persistedExchange } from '@urql/exchange-persisted';

const sent = [];
const client = (key, ...exchanges) => new Client({
  url: process.env.QUERY_URL,
  exchanges: [...exchanges, fetchExchange],
  fetchOptions: { headers: { authorization: `Bearer ${key}` } },
  fetch: (url, init) => {
    sent.push(`${init.method} ${`${url}${init.body}`.includes('tokens') ? 'text' : 'hash'}`);
    return fetch(url, init);
  },
});
const ask = (urql, name) => urql.query(`query ${name}($n: Int!) { tokens(first: $n) { symbol } }`, { n: 2 }).toPromise();
const wanted = { tokens: [{ symbol: 'GRT' }, { symbol: 'WETH' }] };

for (const method of ['POST', 'GET']) {
  const urql = client(process.env.API_KEY, persistedExchange({ preferGetForPersistedQueries: method === 'GET' }));
  assert.deepEqual((await ask(urql, `Urql${method}`)).data, wanted);
  assert.deepEqual((await ask(urql, `Urql${method}`)).data, wanted);
  assert.deepEqual(sent.splice(0), [`${method} hash`, `${method} text`, `${method} hash`]);
}
assert.deepEqual((await ask(client(process.env.API_KEY), 'Plain')).data, wanted);
const { error } = await ask(client('0'.repeat(32), persistedExchange()), 'Refused');
assert.equal(error.graphQLErrors[0].extensions.code, 'UNAUTHENTICATED');
