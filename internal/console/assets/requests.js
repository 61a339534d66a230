// This replica's recent failures and refusals, and any recent request by its id.

import { gateway, poll } from './api.js';
import { fill, h, refill } from './dom.js';
import * as format from './format.js';
import { indexerLink, link } from './parts.js';
import { timeline } from './timeline.js';
import { read, token, tokenForm } from './token.js';
import { card, empty, facts, field, heading, notice, pill, table } from './widgets.js';

const listed = 25;

// What stands in for an error's own message, which may quote the query.
const meanings = {
  UNAUTHENTICATED: 'The key is missing, malformed or unknown.',
  FORBIDDEN: 'The key may not be used for this subgraph, or from this origin.',
  PAYMENT_REQUIRED: 'The key has reached a monthly limit, or is not paid for.',
  RATE_LIMITED: 'The key is over a rate limit.',
  NOT_FOUND: 'There is no such subgraph or deployment.',
  BAD_QUERY: 'The request or its query is not valid.',
  TOO_LARGE: 'The request is too large.',
  NO_INDEXERS: 'No indexer serves the deployment.',
  BAD_INDEXERS: 'No indexer gave a usable answer.',
  NO_QUORUM: 'Too few indexers agreed.',
  OVERLOADED: 'The gateway was full, or not ready.',
  INTERNAL: 'The gateway failed. Its log says how.',
};

const result = ({ fate, code }) => pill({ answered: 'active', failed: 'offline', refused: 'syncing' }[fate], code ?? fate);
const message = (trace) => trace.private?.message ?? meanings[trace.code];
const keyOf = ({ private: { key_id: id, key_name: name } = {} }) => id && h('.stack', name && h('span.name.clip', { title: name }, name), h('span.sub.clip', { title: id }, id));

// Our ids differ only at their ends.
const idLink = (id) => h('a.id', { href: `#/requests/${encodeURIComponent(id)}`, title: id }, id.length > 20 ? `…${id.slice(-18)}` : id);

const columns = (withKeys) => [
  ['Request', (trace) => h('.stack', idLink(trace.request_id), h('span.sub', { title: new Date(trace.at).toLocaleString() }, `${format.age(trace.at)} ago`))],
  ['Result', (trace) => h('.stack', result(trace), h('span.sub.detail', message(trace)?.slice(0, 200)))],
  ['Deployment', (trace) => (trace.deployment ? link('deployments', trace.deployment) : '–')],
  ...(withKeys ? [['Key', (trace) => keyOf(trace) ?? '–']] : []),
  ['Took', (trace) => h('.stack', format.ms(trace.took_ms), trace.attempts.length > 0 && h('span.sub', format.counted(trace.attempts.length, 'attempt')))],
];

function list(fate, title, note, signal) {
  const rows = h('');
  poll({
    path: () => `console/requests?fate=${fate}&limit=${listed}`, seconds: 3, signal, get: read,
    show: ({ items }) => refill(rows, items.length ? table(columns(items[0].private), items) : empty(`No request has ${fate === 'failed' ? 'failed' : 'been refused'} since the start.`)),
    fail: (error) => refill(rows, notice(error.message)),
  });
  return h('section.card.list.requests', { 'data-fate': fate }, h('h2', title, h('span.sub', note)), rows);
}

function detail(trace) {
  const secret = trace.private ?? {};
  const text = (value) => value && h('span.id', value);
  const unasked = trace.indexers?.filter(({ indexer }) => !trace.attempts.some((attempt) => attempt.indexer === indexer)) ?? [];
  return card(null, h('.top', h('h2.id', trace.request_id), result(trace)),
    message(trace) && notice(message(trace)),
    facts([
      ['Received', new Date(trace.at).toLocaleString()], ['Took', format.ms(trace.took_ms)], ['Deployment', trace.deployment && link('deployments', trace.deployment)],
      ['Cache', trace.cache], ['Key', keyOf(trace)], ['Asked for', text(secret.selector)],
      ['Client’s x-request-id', text(secret.client_request_id)], ['traceparent', text(secret.traceparent)],
    ]),
    secret.query && h('pre.excerpt', { tabindex: 0 }, secret.query),
    timeline(trace),
    unasked.length > 0 && [h('h2', 'Not asked'), facts(unasked.map(({ indexer, reason }) => [indexerLink(indexer), format.words(reason)]))]);
}

function found(id, signal) {
  const into = h('.below');
  read(`console/requests?${new URLSearchParams({ id, limit: listed })}`, { signal }).then(
    ({ items }) => fill(into, items.length ? items.map(detail)
      : card(null, empty('This replica remembers no finished request with this id. It may be older, or another replica may have served it.'))),
    (error) => fill(into, notice(error.message)));
  return into;
}

function decoded(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text; // typed into the address, with a % of its own
  }
}

export function requests({ id = '', signal, redraw }) {
  const input = h('input.id', { name: 'id', value: decoded(id), autocomplete: 'off', spellcheck: 'false' });
  function onsubmit(event) {
    event.preventDefault();
    if (input.value.trim() === decoded(id)) redraw();
    else location.hash = `#/requests/${encodeURIComponent(input.value.trim())}`;
  }
  const hidden = gateway.live.admin ? 'Keys, queries and messages show only with the admin token.' : 'Keys, queries and messages are hidden: this gateway has no admin_token.';
  const lookUp = h('form.card.inline', { onsubmit }, field('Request id, ours or the client’s, or trace id', input), h('button.primary', { name: 'look-up' }, 'Look up'));
  const asking = gateway.live.admin && !token();
  return [
    heading('Requests', `Those that this replica served lately. ${gateway.live.admin && token() ? '' : hidden}`, token() && tokenForm(redraw)),
    asking ? h('.columns', lookUp, card(null, tokenForm(redraw))) : lookUp,
    id ? found(decoded(id), signal) : [
      list('failed', 'Failed', 'by the gateway or its indexers', signal), list('refused', 'Refused', 'for a key, a limit or the client’s mistake', signal),
    ],
  ];
}
