// The query box. It is a client of the public port like any other: the key goes
// there and nowhere else, and is kept only in this tab's memory.

import { gateway, request, sleep } from './api.js';
import { fill, h } from './dom.js';
import * as format from './format.js';
import { deploymentLink, indexerLink, scoreColumns } from './parts.js';
import { card, empty, facts, field, heading, notice, pill, table } from './widgets.js';

const maxShownAnswer = 200_000;
const maxShownError = 400;
const traceWaitMs = 90_000;

let draft;

const firstDraft = () => ({
  url: `${location.protocol}//${location.hostname}:${gateway.live.public_port}`,
  key: gateway.dev?.api_key ?? '',
  target: gateway.dev?.subgraph ?? '',
  query: gateway.dev?.query ?? '{\n  _meta { block { number } }\n}',
  variables: '',
  quorum: '',
});

function routeOf(target) {
  if (/^(Qm\w{44}|0x[0-9a-f]{64})$/i.test(target)) return `deployments/id/${target}`;
  if (/^[1-9A-HJ-NP-Za-km-z]{40,44}$/.test(target)) return `subgraphs/id/${target}`;
  return `subgraphs/name/${target.split('/').map(encodeURIComponent).join('/')}`;
}

function parseJSON(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

async function send(suffix, signal) {
  const variables = draft.variables.trim();
  if (variables && parseJSON(variables) === undefined) throw new Error('The variables are not JSON.');
  const id = `console-${crypto.getRandomValues(new Uint32Array(2)).join('')}`;
  const base = draft.url.trim().replace(/\/+$/, '');
  const started = performance.now();
  const response = await fetch(`${base}/api/${routeOf(draft.target.trim())}${suffix}`, {
    method: 'POST', signal,
    headers: {
      authorization: `Bearer ${draft.key.trim()}`, 'content-type': 'application/json', 'cf-ray': id,
      ...(draft.quorum && { 'graph-quorum': draft.quorum }),
    },
    body: `{"query":${JSON.stringify(draft.query)}${variables && `,"variables":${variables}`}}`,
  }).catch(() => {
    throw new Error(`The browser could not reach ${base}. Enter the address at which it reaches the gateway's public port.`);
  });
  const text = await response.text();
  return { id, response, text, body: parseJSON(text), tookMs: performance.now() - started };
}

function answerCard({ response, text, body, tookMs }) {
  const header = (name) => response.headers.get(name);
  const indexer = header('graph-indexer');
  const code = body?.errors?.[0]?.extensions?.code;
  const block = parseJSON(header('graph-indexed'))?.number;
  const pinned = header('graph-pinned-block');
  const shown = text.slice(0, maxShownAnswer);
  const outcome = indexer ? pill(body?.errors ? 'syncing' : 'active', body?.errors ? 'answered with errors' : 'answered')
    : pill('offline', typeof code === 'string' ? code : `HTTP ${response.status}`);
  return h('section.card.answer', h('.top', h('h2', 'Answer'), outcome),
    facts([
      ['Round trip', format.ms(tookMs)],
      ['Cache', header('graph-cache') && h('.stack', header('graph-cache'), header('age') && h('span.sub', `${format.duration(header('age'))} old`))],
      ['From', indexer && indexerLink(indexer)],
      ['Block', block && h('.stack', format.count(block), h('span.sub', `${format.duration(header('graph-seconds-behind'))} behind`))],
      ['Agreement', header('graph-agreement') && h('.stack', format.counted(Number(header('graph-agreement')), 'indexer'), h('span.sub', 'when it was sent'))],
      ['Pinned to', pinned && `block ${format.count(pinned)}`],
      ['Attestation', indexer && (header('graph-attestation') ? 'verified' : 'none: own indexer')],
    ]),
    body?.errors?.[0]?.message && notice(String(body.errors[0].message).slice(0, maxShownError)),
    h('pre', { tabindex: 0 }, body === undefined ? shown : format.indent(shown), shown !== text && '\n… the rest is not shown'));
}

function timeline(trace) {
  if (!trace.attempts.length) return empty('No indexer was asked.');
  const end = Math.max(trace.took_ms, ...trace.attempts.map((a) => a.start_ms + a.took_ms));
  const at = (time) => `${(100 * time) / end}%`;
  return h('.timeline', trace.attempts.map((a) => {
    const [tone, verdict] = a.won ? ['active', 'won'] : a.result === 'success' ? ['ready', 'also answered'] : ['offline', 'failed'];
    return h('.attempt', indexerLink(a.indexer),
      h('.lane', h('span', { 'data-tone': tone, style: { left: at(a.start_ms), width: at(a.took_ms) } }), h('i', { style: { left: at(trace.took_ms) } })),
      h('.stack', h('span', pill(tone, verdict), ` ${format.ms(a.took_ms)}`, a.probe && h('span.muted', ' · probe')),
        a.result !== 'success' && h('span.sub.detail', a.result)));
  }), h('p.sub', `The dashed line is when the client was answered, after ${format.ms(trace.took_ms)}.`));
}

// showAttempts waits for the trace, which exists once the slowest attempt has ended.
async function showAttempts(id, into, signal) {
  for (let pause = 100, waited = 0; waited < traceWaitMs && !signal.aborted; waited += pause, pause = Math.min(2 * pause, 2000)) {
    await sleep(pause);
    const trace = await request(`console/traces/${id}`, { signal }).catch(() => null);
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
  showAttempts(reply.id, attempts, signal);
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

const planCard = (plan, text) => h('section.card.answer', h('.top', h('h2', 'Plan'), pill('ready', 'nobody was paid')), facts([
  ['Version', deploymentLink(plan.deployment, plan.agreement)], ['Chain', plan.chain], ['Head', format.count(plan.head)],
  ['Budget', format.grt(plan.budget_wei)], ['Fee floor', format.grt(plan.floor_wei)],
]), h('pre', { tabindex: 0 }, format.indent(text)));

function form(submit) {
  const control = (tag, name, attributes, ...children) => {
    const element = h(tag, { name, spellcheck: 'false', autocomplete: 'off', autocapitalize: 'off', ...attributes, oninput: () => { draft[name] = element.value; } }, children);
    element.value = draft[name];
    return element;
  };
  const element = h('form.card', {
    onsubmit(event) {
      event.preventDefault();
      submit(event.submitter?.name === 'explain');
    },
    onkeydown: (event) => event.key === 'Enter' && (event.ctrlKey || event.metaKey) && element.requestSubmit(),
  },
  h('.pair', field('Public URL', control('input', 'url', { type: 'url', required: true })),
    field('API key', control('input', 'key', { type: 'password', required: true, pattern: '[ -~]+' }))),
  h('.pair.target', field('Subgraph id, deployment id or name', control('input.id', 'target', { required: true })),
    field('Quorum', control('select', 'quorum', {}, h('option', { value: '' }, 'the key’s'), [2, 3].map((n) => h('option', { value: n }, `${n} must agree`))))),
  field('Query', control('textarea', 'query', { rows: 8, required: true })),
  field('Variables', control('textarea', 'variables', { rows: 1, placeholder: '{}' })),
  h('.actions', h('button.primary', { name: 'run' }, 'Run'), h('button', { name: 'explain' }, 'Explain'),
    h('span.sub', 'Run pays indexers. Explain does not.')));
  return element;
}

export function query({ params, signal }) {
  draft ??= firstDraft();
  draft.target = params.get('target') ?? draft.target;
  const beside = h('.beside', card('Answer', empty('Run a query to see its answer, its attempts and its receipts.')));
  const below = h('.below');
  let running;
  async function submit(explain) {
    running?.abort();
    running = new AbortController();
    const mine = AbortSignal.any([signal, running.signal]);
    fill(beside, card('Answer', empty('Waiting for the gateway…')));
    fill(below);
    try {
      const reply = await send(explain ? '/explain' : '', mine);
      const plan = explain && reply.body?.candidates && reply.body;
      fill(beside, plan ? planCard(plan, reply.text) : answerCard(reply));
      fill(below, plan ? h('section.card.list', h('h2', 'Candidates'), table(candidateColumns, plan.candidates)) : [votesCard(reply), queryCards(reply, mine)]);
    } catch (error) {
      if (!mine.aborted) fill(beside, card('Answer', notice(error.message)));
    }
  }
  return [heading('Query', 'Your browser sends it to the public port, as any client would.'), h('.columns', form(submit), beside), below];
}
