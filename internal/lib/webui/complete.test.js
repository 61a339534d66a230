import assert from 'node:assert/strict';
import { test } from 'node:test';

import { complete } from './assets/complete.js';
import { readSchema } from './assets/schema.js';

function reference(text) {
  if (text.endsWith('!')) return { kind: 'NON_NULL', ofType: reference(text.slice(0, -1)) };
  return text.startsWith('[') ? { kind: 'LIST', ofType: reference(text.slice(1, -1)) } : { name: text };
}
const typed = (members) => Object.entries(members).map(([name, type]) =>
  (Array.isArray(type) ? { name, type: reference(type[0]), args: typed(type[1]) } : { name, type: reference(type) }));
const named = (...names) => names.map((name) => ({ name }));

const schema = readSchema({
  __schema: {
    queryType: { name: 'Query' },
    types: [
      { kind: 'OBJECT', name: 'Query', fields: typed({ tokens: ['[Token!]!', { first: 'Int', where: 'Filter', orderBy: 'Order' }], things: '[Thing]' }) },
      { kind: 'OBJECT', name: 'Token', fields: typed({ id: 'ID!', symbol: 'String', owner: 'Account', 'x } evil {': 'ID' }) },
      { kind: 'OBJECT', name: 'Account', fields: typed({ address: 'ID', on: 'Token' }) },
      { kind: 'UNION', name: 'Thing', possibleTypes: named('Token', 'Account') },
      { kind: 'INPUT_OBJECT', name: 'Filter', inputFields: typed({ symbol: 'String', listed: 'Boolean', order_in: '[Order!]', or: '[Filter]' }) },
      { kind: 'ENUM', name: 'Order', enumValues: named('id', 'volume') },
      { kind: 'SCALAR', name: 'Int' },
    ],
  },
});

const at = (text) => complete(schema, text.replace('|', ''), text.indexOf('|'));

for (const [text, want] of Object.entries({
  '|': 'query fragment',
  '{ |': 'tokens things __typename',
  '{ TO| }': 'tokens',
  '{ tokens { o| } }': 'owner symbol',
  '{ tokens { | } }': 'id symbol owner __typename',
  '{ all: tokens(first: 5) { owner { address } s|': 'symbol',
  '{ tokens { owner { on { sy|': 'symbol',
  '{ tokens @include(if: true) { sy|': 'symbol',
  '{ tokens @skip(|': 'if',
  '{ tokens @sk|': '',
  '{ nothing { | } }': '',
  '{ nothing(a: {b: 1}) { x } to|': 'tokens',
  '{ tokens(|': 'first where orderBy',
  '{ tokens(first: -1.5e3, |': 'where orderBy',
  '{ tokens(first: 1|': '',
  '{ tokens(orderBy: |': 'id volume',
  '{ tokens(orderBy: id |': 'first where',
  '{ tokens(where: {|': 'symbol listed order_in or',
  '{ tokens(where: {listed: |': 'true false',
  '{ tokens(where: {order_in: [id, v|': 'volume',
  '{ tokens(where: {or: [{symbol: "a"}, {sy|': 'symbol',
  '{ tokens(where: {or: [{symbol: "}])"}]} |': 'first orderBy',
  '{ tokens(where: {symbol: """ \\""" }) """, l|': 'listed',
  '{ tokens(where: {symbol: "l|': '',
  '{ tokens(where: {symbol: "a\\" l|': '',
  '{ # tokens { to|': '',
  '{ # tokens {\r\n to|': 'tokens',
  '{ things { ... on |': 'Token Account Thing',
  '{ things { ... on Account { a|': 'address __typename',
  '{ tokens { ... { sy|': 'symbol',
  '{ tokens { ...Parts sy|': 'symbol',
  '{ things } fragment Parts on T|': 'Token Thing Account',
  'fragment Parts on Token { sy|': 'symbol',
  'query subscription($f: Filter = {or: []}, $n: [|': 'Filter Order Int',
  'query Q($f: Filter = {symbol: ""}, $n: Int) { tokens(first: $|': '$f $n',
  'subscription { to|': 'tokens',
  'mutation { |': '',
  'constructor { |': '',
  '} ) ] { to|': 'tokens',
})) {
  test(JSON.stringify(text), () => assert.equal(at(text).items.map(({ label }) => label).join(' '), want));
}

test('an item replaces the whole word at the caret', () => {
  assert.deepEqual(at('{ tokens(wh|re'), { from: 9, to: 13, items: [{ label: 'where', detail: 'Filter', insert: 'where: ' }] });
  assert.equal(at('{ tok|').items[0].detail, '[Token!]!');
});

test('an answer without a schema is refused', () => {
  for (const data of [undefined, {}, { __schema: { types: 7 } }, { __schema: { queryType: { name: 'Q' }, types: [null] } }]) {
    assert.throws(() => readSchema(data), /holds no schema/);
  }
});
