import assert from 'node:assert/strict';
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { test } from 'node:test';

import { history } from './assets/history.js';
import { bodyOf, curl, endpointOf } from './assets/request.js';

const key = 'abcdef0123456789abcdef0123456789';
const draft = { url: 'http://127.0.0.1:7700/', key, target: 'shop', query: '{ a }', variables: '' };

test('a shell reads the curl command back as it was meant', () => {
  const query = '{ a(b: "it\'s $(echo x) `echo y` $HOME \\\\ !! é") }\n# \'; echo z';
  const variables = '{"n": 123456789012345678901234567890,\n "s": "\'"}';
  const command = curl({ ...draft, target: 'it\'s/$HOME', query, variables }, { 'graph-quorum': '2' });
  const words = execFileSync('sh', ['-c', `curl() { printf '%s\\0' "$@"; }\n${command}`], { env: { API_KEY: 'the key' }, encoding: 'utf8' }).split('\0');
  assert.deepEqual(words, [
    '--globoff', 'http://127.0.0.1:7700/api/subgraphs/name/it\'s/%24HOME', '-H', 'authorization: Bearer the key', '-H', 'content-type: application/json',
    '-H', 'graph-quorum: 2', '--data-raw', `{"query":${JSON.stringify(query)},"variables":${variables}}`, '',
  ]);
  assert.ok(!command.includes(key));
});

test('a target is an id, a name or a path', () => {
  const [deployment, subgraph] = [`Qm${'a'.repeat(44)}`, 'A'.repeat(44)];
  for (const [target, route] of [
    [deployment, `deployments/id/${deployment}`], [` ${subgraph} `, `subgraphs/id/${subgraph}`], ['a/b?c', 'subgraphs/name/a/b%3Fc'], ['/api/subgraphs/id/x', 'subgraphs/id/x'],
  ]) assert.equal(endpointOf({ ...draft, target }), `http://127.0.0.1:7700/api/${route}`);
});

test('a bad draft is explained', () => {
  assert.throws(() => endpointOf({ ...draft, url: 'localhost:7700' }), /public URL/);
  assert.throws(() => endpointOf({ ...draft, target: ' ' }), /Name a subgraph/);
  assert.throws(() => bodyOf({ ...draft, variables: '{},"query":""' }), /not JSON/);
  assert.throws(() => bodyOf({ ...draft, variables: '[]' }), /JSON object/);
});

function stored(text) {
  const items = new Map([['playground.history.v1', text]]);
  return { items, past: history(() => ({ getItem: (name) => items.get(name), setItem: (name, value) => items.set(name, value) })) };
}

test('the history is bounded, has no repeats and holds no key', () => {
  const { items, past } = stored(null);
  for (let i = 0; i < 100; i++) past.add({ ...draft, query: `{ a${i} }` });
  for (const other of [{ query: '{ a98 }' }, { target: key }, { variables: `{"k":"${key.toUpperCase()}"}` }, { query: ' '.repeat(60_000) }]) past.add({ ...draft, ...other });
  assert.deepEqual(past.list().slice(0, 3).map(({ query }) => query), ['{ a98 }', '{ a99 }', '{ a97 }']);
  assert.equal(past.list().length, 30);
  assert.ok(![...items.values()].join().toLowerCase().includes(key));
});

test('the history opens version 1, and survives a damaged or forbidden storage', () => {
  const sample = readFileSync(new URL('testdata/history-v1.json', import.meta.url), 'utf8');
  assert.equal(stored(sample).past.list()[0].variables, '{"n": 2}');
  for (const text of ['', sample.slice(0, 40), '{}', '[null, {"query": 1}]']) assert.deepEqual(stored(text).past.list(), []);
  const forbidden = history(() => { throw new Error('SecurityError'); });
  forbidden.add(draft);
  assert.deepEqual(forbidden.list(), []);
});
