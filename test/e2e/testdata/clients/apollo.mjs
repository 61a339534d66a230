import assert from 'node:assert/strict';
import { ApolloClient, HttpLink, InMemoryCache, gql } from '@apollo/client';
import { buildClientSchema, getIntrospectionQuery } from 'graphql';

const query = gql`
  query Tokens($n: Int!) { tokens(first: $n) { ...Named } }
  fragment Named on Token { id symbol }
`;
const client = (key, useGETForQueries) => new ApolloClient({
  cache: new InMemoryCache(),
  link: new HttpLink({ uri: process.env.QUERY_URL, useGETForQueries, headers: { authorization: `Bearer ${key}` } }),
  devtools: { enabled: false },
});

for (const overGet of [false, true]) {
  const { data } = await client(process.env.API_KEY, overGet).query({ query, variables: { n: 2 } });
  assert.deepEqual(data.tokens.map((token) => `${token.__typename} ${token.symbol}`), ['Token GRT', 'Token WETH']);
}
const schema = await client(process.env.API_KEY).query({ query: gql(getIntrospectionQuery()), fetchPolicy: 'no-cache' });
assert.ok(buildClientSchema(schema.data).getType('Swap'));
await assert.rejects(client('0'.repeat(32)).query({ query, variables: { n: 2 } }), (error) => {
  assert.equal(error.errors[0].extensions.code, 'UNAUTHENTICATED');
  return true;
});
