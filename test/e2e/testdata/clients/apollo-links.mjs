// Apollo Client's links for batches and persisted queries, alone and together.
import assert from 'node:assert/strict';
import { createHash } from 'node:crypto';
import { ApolloClient, HttpLink, InMemoryCache, gql } from '@apollo/client';
import { BatchHttpLink } from '@apollo/client/link/batch-http';
import { PersistedQueryLink } from '@apollo/client/link/persisted-queries';

const sent = [];
const http = {
  uri: process.env.QUERY_URL,
  headers: { authorization: `Bearer ${process.env.API_KEY}` },
  fetch: async (url, init) => {
    const response = await fetch(url, init);
    sent.push({ method: init.method, texts: `${url}${init.body}`.split('tokens').length - 1, headers: response.headers });
    return response;
  },
};
// Each request since the last call: its method, and how many query texts it carried.
const requests = () => sent.splice(0).map(({ method, texts }) => `${method} ${texts}`);

const persisted = (options) => new PersistedQueryLink({ sha256: (text) => createHash('sha256').update(text).digest('hex'), ...options });
const client = (link) => new ApolloClient({ link, cache: new InMemoryCache(), devtools: { enabled: false } });
const symbols = async (apollo, name, n) => {
  const query = gql(`query ${name}($n: Int!) { tokens(first: $n) { id symbol } }`);
  const { data } = await apollo.query({ query, variables: { n }, fetchPolicy: 'no-cache' });
  return data.tokens.map((token) => token.symbol).join();
};

const batching = client(new BatchHttpLink(http));
const [one, bad, two] = await Promise.allSettled([symbols(batching, 'A', 1), batching.query({ query: gql`{ nothing }` }), symbols(batching, 'B', 2)]);
assert.deepEqual([one.value, two.value], ['GRT', 'GRT,WETH']);
assert.match(bad.reason.errors[0].message, /nothing/);
assert.deepEqual(requests(), ['POST 2']);

for (const method of ['POST', 'GET']) {
  const apollo = client(persisted({ useGETForHashedQueries: method === 'GET' }).concat(new HttpLink(http)));
  assert.equal(await symbols(apollo, `By${method}`, 2), 'GRT,WETH');
  assert.equal(await symbols(apollo, `By${method}`, 2), 'GRT,WETH');
  const [registered, hashed] = sent.slice(1).map(({ headers }) => JSON.parse(headers.get('graph-attestation')).requestCID);
  assert.ok(registered);
  assert.equal(hashed, registered);
  assert.equal(sent[2].headers.has('graph-cache'), process.env.CACHE === 'true');
  assert.deepEqual(requests(), [`${method} 0`, 'POST 1', `${method} 0`]);
}

const both = client(persisted().concat(new BatchHttpLink(http)));
const pair = () => Promise.all([symbols(both, 'C', 1), symbols(both, 'D', 2)]);
assert.deepEqual([await pair(), await pair()], [['GRT', 'GRT,WETH'], ['GRT', 'GRT,WETH']]);
assert.deepEqual(requests(), ['POST 0', 'POST 2', 'POST 0']);
