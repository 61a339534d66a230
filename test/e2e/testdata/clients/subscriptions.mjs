// Subscriptions through Apollo Client with graphql-ws, and through graphql-sse.
import assert from 'node:assert/strict';
import { EventEmitter, on } from 'node:events';
import { setTimeout } from 'node:timers/promises';
import { ApolloClient, InMemoryCache, gql } from '@apollo/client';
import { GraphQLWsLink } from '@apollo/client/link/subscriptions';
import * as sse from 'graphql-sse';
import * as ws from 'graphql-ws';
import WebSocket from 'ws';

globalThis.WebSocket ??= WebSocket; // Apollo's link looks there, and Node.js 20 has none
const url = process.env.QUERY_URL;

// A transport makes a client. Its subscribe gives results to next, and returns how to unsubscribe.
function overSocket(key, connected, options) {
  const socket = ws.createClient({
    url: url.replace('http', 'ws'),
    webSocketImpl: WebSocket,
    connectionParams: { authorization: `Bearer ${key}` },
    shouldRetry: () => true,
    lazyCloseTimeout: 3_600_000, // so that unsubscribing is not hanging up
    on: { connected },
    ...options,
  });
  const apollo = new ApolloClient({ link: new GraphQLWsLink(socket), cache: new InMemoryCache(), devtools: { enabled: false } });
  return (query, next) => {
    const subscription = apollo.subscribe({ query: gql(query), variables: { n: 1 } }).subscribe(next);
    return () => subscription.unsubscribe();
  };
}

function overEvents(key, connected, options) {
  const client = sse.createClient({ url, headers: { authorization: `Bearer ${key}` }, on: { connected }, ...options });
  return (query, next) => client.subscribe({ query, variables: { n: 1 } }, {
    next: ({ data, errors }) => next({ data, error: errors?.[0] }),
    error: (error) => next({ error }),
    complete: () => next({ error: new Error('completed') }),
  });
}

function subscribe(transport, key, fields, options) {
  const results = new EventEmitter();
  const queue = on(results, 'next');
  let connections = 0;
  const client = transport(key, () => connections++, options);
  const stop = client(`subscription Watch($n: Int!) { ${fields} tokens(first: $n) { id symbol } }`, (result) => results.emit('next', { ...result, connections }));
  return { stop, next: async () => (await queue.next()).value[0] };
}

// risingBlocks awaits three pushes over a client's nth connection.
async function risingBlocks(subscription, nth) {
  const blocks = [];
  while (blocks.length < 3) {
    const { data, error, connections } = await subscription.next();
    assert.ifError(error);
    assert.equal(data.tokens[0].symbol, 'GRT');
    if (connections >= nth) blocks.push(data._meta.block.number);
  }
  assert.ok(blocks[0] < blocks[1] && blocks[1] < blocks[2], `blocks ${blocks}`);
}

async function awaitSubscriptions(count) {
  while (!(await (await fetch(process.env.METRICS_URL)).text()).includes(`\ngw_subscriptions ${count}\n`)) await setTimeout(50);
}

const transports = [overSocket, overEvents];
const block = '_meta { block { number } }';
for (const transport of transports) {
  assert.match((await subscribe(transport, process.env.API_KEY, 'nothing').next()).error.message, /nothing/);
  assert.match((await subscribe(transport, '0'.repeat(32), block, { retryAttempts: 0 }).next()).error.message, /API key not found/);
}

const subscriptions = transports.map((transport) => subscribe(transport, process.env.API_KEY, block, { retryAttempts: 8 }));
await Promise.all(subscriptions.map((subscription) => risingBlocks(subscription, 1)));
console.log('restart the gateway');
await Promise.all(subscriptions.map((subscription) => risingBlocks(subscription, 2)));

while (subscriptions.length > 0) {
  await awaitSubscriptions(subscriptions.length);
  subscriptions.pop().stop();
}
await awaitSubscriptions(0);
process.exit(0); // the sockets are still open
