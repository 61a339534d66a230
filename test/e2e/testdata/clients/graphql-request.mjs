import assert from 'node:assert/strict';
import { GraphQLClient } from 'graphql-request';

const query = 'query Tokens($n: Int!) { tokens(first: $n) { symbol } }';
const client = (key, method) => new GraphQLClient(process.env.QUERY_URL, { method, headers: { authorization: `Bearer ${key}` } });

for (const method of ['POST', 'GET']) {
  const { data, headers } = await client(process.env.API_KEY, method).rawRequest(query, { n: 2 });
  assert.deepEqual(data, { tokens: [{ symbol: 'GRT' }, { symbol: 'WETH' }] });
  assert.ok(headers.get('graph-attestation'));
}
await assert.rejects(client('0'.repeat(32), 'POST').request(query, { n: 2 }), (error) => {
  assert.equal(error.response.errors[0].extensions.code, 'UNAUTHENTICATED');
  return true;
});
