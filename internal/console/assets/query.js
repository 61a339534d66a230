// The playground, with what only the console knows: attempts, receipts and plans.

import { gateway, sleep } from './api.js';
import { fill, h } from './dom.js';
import * as format from './format.js';
import { deploymentLink, indexerLink, link, scoreColumns } from './parts.js';
import { answerView, playground } from './playground.js';
import { parseJSON } from './request.js';
import { timeline } from './timeline.js';
import { read } from './token.js';
import { card, empty, facts, field, heading, pill, table } from './widgets.js';

const traceWaitMs = 90_000;

const draft = {};
const quorum = h('select', { name: 'quorum' }, h('option', { value: '' }, 'the key’s'), [2, 3].map((n) => h('option', { value: n }, `${n} must agree`)));

function provenance({ headers }) {
  const header = (name) => headers.get(name);
  const [indexer, pinned, id] = ['graph-indexer', 'graph-pinned-block', 'x-request-id'].map(header);
  return [
    ['Cache', header('graph-cache') && h('.stack', header('graph-cache'), header('age') && h('span.sub', `${format.duration(header('age'))} old`))],
    ['From', indexer && indexerLink(indexer)],
    ['Agreement', header('graph-agreement') && h('.stack', format.counted(Number(header('graph-agreement')), 'indexer'), h('span.sub', 'when it was sent'))],
    ['Pinned to', pinned && `block ${format.count(pinned)}`],
    ['Attestation', indexer && (header('graph-attestation') ? 'verified' : 'none: it is not paid')],
    ['Request', id && link('requests', id)],
  ];
}

// showAttempts waits for the trace, which exists once the slowest attempt has ended.
async function showAttempts(id, into, signal) {
  for (let pause = 100, waited = 0; waited < traceWaitMs && !signal.aborted; waited += pause, pause = Math.min(2 * pause, 2000)) {
    await sleep(pause);
    const trace = await read(`console/traces/${encodeURIComponent(id)}`, { signal }).catch(() => null);
    if (trace) return fill(into, timeline(trace));
  }
  return fill(into, empty('This replica has no record of the query. Another one may have served it.'));
}

const receiptColumns = [
  ['Indexer', (r) => indexerLink(r.indexer)],
  ['Value', (r) => h('span', { title: `${r.value} wei` }, format.grt(r.value))],
  ['Allocation', (r) => h('span.id', { title: r.allocation }, format.short(r.allocation))],
  ['Digest', (r) => h('span.id', { title: r.digest }, format.short(r.digest))],
];

const voteColumns = [
  ['Indexer', (v) => indexerLink(v.indexer)],
  ['Said', (v) => (v.answer ? h('span.id', { title: v.answer }, format.short(v.answer))
    : h('.stack', pill(v.reason === 'not_asked' ? 'muted' : 'offline', format.words(v.reason)), h('span.sub.detail', v.detail)))],
  ['Block', (v) => (v.block ? format.count(v.block) : '–')],
];

function votesCard({ response, body }) {
  const { code, indexers } = body?.errors?.[0]?.extensions ?? {};
  // An indexer's own answer may imitate the gateway's error.
  if (code !== 'NO_QUORUM' || !indexers || response.headers.has('graph-indexer')) return null;
  return h('section.card.list', h('h2', 'Who said what ', h('span.sub', 'Equal hashes are equal answers.')), table(voteColumns, indexers));
}

function queryCards(reply, signal) {
  const receipts = parseJSON(reply.response.headers.get('graph-receipts'));
  if (!receipts) return [];
  const attempts = h('', empty('Waiting for the last attempt to end…'));
  showAttempts(reply.response.headers.get('x-request-id'), attempts, signal);
  return [card('Attempts', attempts),
    h('section.card.list', h('h2', 'Receipts'), receipts.length ? table(receiptColumns, receipts) : empty('Nobody was paid.'))];
}

function verdict(c) {
  const [tone, text] = c.picked ? ['active', 'picked'] : c.reserve ? ['ready', 'in reserve'] : ['offline', 'excluded'];
  return h('.stack', pill(tone, text), c.reason && h('span.sub', format.words(c.reason)), c.detail && h('span.sub.detail', c.detail));
}

const candidateColumns = [
  ['Indexer', (c) => indexerLink(c.indexer)],
  ['Verdict', verdict],
  ['Price', (c) => h('.stack', format.grt(c.price_wei), c.fee_wei && h('span.sub', `pays ${format.grt(c.fee_wei)}`))],
  ...scoreColumns,
];

const planView = (plan, text) => [facts([
  ['Plan', pill('ready', 'nobody was paid')],
  ['Version', deploymentLink(plan.deployment, plan.agreement)], ['Chain', plan.chain], ['Head', format.count(plan.head)],
  ['Budget', format.grt(plan.budget_wei)], ['Fee floor', format.grt(plan.floor_wei)],
]), h('pre', { tabindex: 0 }, format.indent(text))];

function present(reply, signal) {
  if (reply.action === 'explain' && reply.body?.candidates) {
    return { answer: planView(reply.body, reply.text), below: h('section.card.list', h('h2', 'Candidates'), table(candidateColumns, reply.body.candidates)) };
  }
  return { answer: answerView(reply, provenance(reply.response)), below: [votesCard(reply), queryCards(reply, signal)] };
}

async function targets() {
  const pages = await Promise.all(['subgraphs', 'deployments'].map((kind) => read(`network/${kind}?limit=20`)));
  const target = (path, kind, chain) => ({ path, label: [kind, chain].filter(Boolean).join(' on ') });
  return pages.flatMap(({ items }, i) => items.flatMap(({ id, chain, names = [] }) =>
    [...names.map((name) => target(name, 'name', chain)), target(id, i ? 'deployment' : 'subgraph', chain)]));
}

export function query({ params, signal }) {
  draft.target = params.get('target') ?? draft.target ?? gateway.dev?.subgraph ?? '';
  if (gateway.dev) draft.query ??= gateway.dev.query;
  return [heading('Query', 'Your browser sends it to the public port, as any client would.'), playground({
    draft, signal, targets, present,
    url: () => `${gateway.live.public_tls ? 'https:' : location.protocol}//${location.hostname}:${gateway.live.public_port}`,
    key: () => gateway.dev?.api_key,
    control: field('Quorum', quorum),
    headers: () => (quorum.value ? { 'graph-quorum': quorum.value } : {}),
    actions: [{ name: 'explain', label: 'Explain', suffix: '/explain' }],
    note: 'Run pays indexers, as does reading a schema. Explain does not.',
  })];
}
