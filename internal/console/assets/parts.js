// Pieces about the network that several pages use.

import { gateway } from './api.js';
import { h } from './dom.js';
import * as format from './format.js';
import { pill } from './widgets.js';

export const statuses = ['active', 'ready', 'syncing', 'initializing', 'unhealthy', 'offline', 'blocked'];

export function link(kind, id, text) {
  return h(text ? 'a.name' : 'a.id', { href: `#/${kind}/${encodeURIComponent(id)}`, title: id }, text || format.short(id));
}

// What audits can find on a deployment, the gravest first.
export const verdicts = {
  outvoted: { tone: 'unhealthy', label: 'has an outvoted indexer', phrase: 'with an outvoted indexer' },
  disputed: { tone: 'syncing', label: 'disputed' },
  not_deterministic: { tone: 'muted', label: 'not deterministic' },
};

export const verdictPill = (verdict) => pill(verdicts[verdict].tone, verdicts[verdict].label);

// mark leads from a deployment to its finding, if it has one.
export const mark = (id, agreement) => agreement && h('a.mark', { href: `#/cross-checks/${id}`, title: 'See where the answers differ' }, verdictPill(agreement));

export const deploymentLink = (id, agreement, ...more) => h('.stack', link('deployments', id), more, mark(id, agreement));

// nameList shows the aliases and graph-node names that a deployment goes by.
export const nameList = (names) => names && h('span.name.clip', { title: names.join(', ') }, names.join(', '));

export const indexerName = (id, given) => given || gateway.live?.indexer_names[id] || gateway.dev?.indexers.find((indexer) => indexer.id === id)?.name;

export function indexerLink(id, name, url) {
  name = indexerName(id, name);
  const more = [name && format.short(id), url].filter(Boolean).join(' · ');
  return h('.stack', link('indexers', id, name), more && h('span.sub.clip', { title: more }, more));
}

// status shows a status with whichever of its reason, detail and start are known.
export function status({ status: name, reason, detail, since }) {
  const why = [since && `for ${format.age(since)}`, reason && reason !== name && format.words(reason)].filter(Boolean).join(' · ');
  return h('.stack', pill(name), why && h('span.sub', { title: since && `since ${new Date(since).toLocaleString()}` }, why),
    detail && h('span.sub.detail', detail));
}

export function tallyBar(tally) {
  const present = statuses.filter((name) => tally[name]);
  const title = present.map((name) => `${format.count(tally[name])} ${name}`).join(', ') || 'none';
  return h('.tally', { title, role: 'img', 'aria-label': title },
    present.map((name) => h('span', { 'data-tone': name, style: { flexGrow: tally[name] } })));
}

export const usable = (tally) => `${format.count(tally.active + tally.ready)} of ${format.count(tally.total)}`;

export function meter(share, text, note) {
  return h('.meter', h('.figures', h('span', text), note && h('span.sub', note)),
    h('.track', h('span', { 'data-tone': share < 0.5 ? 'syncing' : 'accent', style: { width: `${100 * share}%` } })));
}

// scoreColumns break a score down into its factors, each beside what was measured.
export const scoreColumns = [
  ['Score', (p) => h('strong.score', p.score.toFixed(2))],
  ...[
    ['Success', 'success_rate', (p) => format.percent(p.success_rate)],
    ['Latency', 'latency', (p) => (p.latency_ms ? format.ms(p.latency_ms) : 'untried')],
    ['Freshness', 'freshness', (p) => (p.latest_block ? `${format.duration(p.seconds_behind)} behind` : 'unknown')],
    ['Stake', 'stake', (p) => `${format.compact(p.stake_grt)} GRT`],
  ].map(([title, factor, measured]) => [title, (p) => meter(p.factors[factor], p.factors[factor].toFixed(2), measured(p))]),
];
