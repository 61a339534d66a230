// The lists of indexers, deployments and subgraphs, and a page for each of them.

import { poll } from './api.js';
import { fill, h, refill } from './dom.js';
import * as format from './format.js';
import { deploymentLink, indexerLink, indexerName, link, mark, nameList, scoreColumns, status, statuses, tallyBar, usable } from './parts.js';
import { card, empty, facts, heading, notice, table } from './widgets.js';

const statusColumn = ['Status', status];
const tallyColumn = (title) => [title, (row) => h('.meter', h('span', usable(row.pairs)), tallyBar(row.pairs))];
const chain = (row) => h('span.clip', { title: row.chain }, row.chain || '–');

const indexerColumns = [
  ['Indexer', (i) => indexerLink(i.id, i.name, i.url)],
  statusColumn,
  tallyColumn('Usable deployments'),
  ['Stake', (i) => (i.own ? 'own indexer' : i.partner ? 'partner' : `${format.compact(i.stake_grt)} GRT`)],
  ['Version', (i) => h('.stack', h('span.clip', i.version ?? '–'), i.graph_node_version && h('span.sub.clip', `graph-node ${i.graph_node_version}`))],
  ['Probed', (i) => (i.probed_at ? `${format.age(i.probed_at)} ago` : 'never')],
];

const deploymentColumns = [
  ['Deployment', (d) => deploymentLink(d.id, d.agreement, nameList(d.names))],
  statusColumn,
  tallyColumn('Usable indexers'),
  ['Chain', chain],
  ['Head', (d) => (d.head ? format.count(d.head) : '–')],
];

const subgraphColumns = [
  ['Subgraph', (s) => link('subgraphs', s.id)],
  statusColumn,
  tallyColumn('Usable indexers'),
  ['Serving', (s) => (s.serving ? deploymentLink(s.serving, s.agreement) : '–')],
  ['Chain', chain],
  ['Versions', (s) => format.count(s.version_count)],
];

// browser is a list from the network API, with its search, filter and pager. Their
// state is kept in the address, so that it survives Back and can be shared.
function browser({ params, signal }, { path, placeholder, columns, limit = 25, pick = (page) => page, order, onload }) {
  const [rows, range] = [h('.rows'), h('span.muted')];
  const chosen = new Set(params.get('status')?.split(',').filter((name) => statuses.includes(name)));
  let skip = Math.max(0, parseInt(params.get('skip'), 10) || 0);
  let typing;
  const search = h('input', {
    type: 'search', placeholder, 'aria-label': placeholder, value: params.get('search'), maxlength: 100, spellcheck: 'false',
    oninput() {
      clearTimeout(typing);
      typing = setTimeout(() => go(0), 200);
    },
  });
  const selection = () => new URLSearchParams(
    Object.entries({ search: search.value.trim(), status: [...chosen].join(), skip }).filter(([, value]) => value));
  const [previous, next] = [['Previous', -limit], ['Next', limit]].map(([text, step]) =>
    h('button', { type: 'button', onclick: () => go(Math.max(0, skip + step)) }, text));
  const pager = h('.pager', { hidden: true }, range, previous, next);

  function show(body) {
    const page = pick(body);
    onload?.(body);
    refill(rows, page.items.length ? table(columns, order ? page.items.sort(order) : page.items) : empty('Nothing matches.'));
    fill(range, page.items.length > 0 && `${format.count(skip + 1)}–${format.count(skip + page.items.length)} of ${format.count(page.total)}`);
    previous.disabled = skip === 0;
    next.disabled = skip + limit >= page.total;
    pager.hidden = previous.disabled && next.disabled;
  }
  const reload = poll({
    path: () => `network/${path}?limit=${limit}&${selection()}`, seconds: 3, signal, show,
    fail: (error) => fill(rows, notice(error.message)),
  });
  function go(to) {
    if (signal.aborted) return;
    skip = to;
    history.replaceState(null, '', `#/${path}?${selection()}`.replace(/\?$/, ''));
    reload();
  }
  const chip = (name) => h('button.chip', {
    type: 'button', 'data-tone': name, 'aria-pressed': String(chosen.has(name)),
    onclick(event) {
      if (!chosen.delete(name)) chosen.add(name);
      event.currentTarget.setAttribute('aria-pressed', chosen.has(name));
      go(0);
    },
  }, name);
  return h('section.card.list', h('.filters', search, h('.chips', { role: 'group', 'aria-label': 'Statuses' }, statuses.map(chip))), rows, pager);
}

// detail is a page about one thing: what describe says of it, and then its list.
function detail(route, { kind, title, note, describe, ...list }) {
  const [top, about] = [h('', heading(title, h('span.id', route.id))), h('')];
  function onload(body) {
    const { name, entries, action, warning } = describe(body);
    refill(top, heading(name ?? title, h('span.id', body.id), action));
    refill(about, card(null, facts([['Status', status(body)], ...entries]), warning && notice(warning)));
  }
  return [top, about, h('p.muted.lead', note), browser(route, { path: `${kind}/${encodeURIComponent(route.id)}`, onload, ...list })];
}

const queryButton = (id) => h('a.button', { href: `#/query?target=${id}` }, 'Query it');
const scoreNote = 'A score is the product of its four factors, for a query at the latest block.';
const byIndexer = 'Search by address, name or URL';
const byDeployment = 'Search by id, name or chain';

export const indexers = (route) => (!route.id
  ? [heading('Indexers', 'Each has the best status among its deployments.'),
    browser(route, { path: 'indexers', placeholder: byIndexer, columns: indexerColumns })]
  : detail(route, {
    kind: 'indexers', title: 'Indexer', note: scoreNote, placeholder: byDeployment, pick: (i) => i.deployments,
    columns: [['Deployment', (p) => deploymentLink(p.deployment, p.agreement, nameList(p.names), h('span.sub.clip', p.chain))], statusColumn, ...scoreColumns],
    describe: (i) => ({
      name: indexerName(i.id, i.name),
      entries: [['URL', i.url], ...indexerColumns.slice(2).map(([term, cell]) => [term, cell(i)])],
      warning: i.probe_error && `The last probe failed: ${i.probe_error}`,
    }),
  }));

export const deployments = (route) => (!route.id
  ? [heading('Deployments', 'Each has the best status among its indexers.'),
    browser(route, { path: 'deployments', placeholder: byDeployment, columns: deploymentColumns })]
  : detail(route, {
    kind: 'deployments', title: 'Deployment', note: scoreNote, placeholder: byIndexer, pick: (d) => d.indexers, limit: 100,
    order: (a, b) => Boolean(a.reason) - Boolean(b.reason) || b.score - a.score,
    columns: [['Indexer', (p) => indexerLink(p.indexer, p.indexer_name, p.indexer_url)], statusColumn, ...scoreColumns],
    describe: (d) => ({
      name: d.names?.join(', '),
      action: queryButton(d.id),
      entries: [
        ['Cross-checks', mark(d.id, d.agreement)],
        ...deploymentColumns.slice(2).map(([term, cell]) => [term, cell(d)]),
        ['Start block', format.count(d.start_block)],
        ['Version of', d.subgraphs.length ? h('.stack', d.subgraphs.map((id) => link('subgraphs', id))) : 'no subgraph'],
      ],
    }),
  }));

export const subgraphs = (route) => (!route.id
  ? [heading('Subgraphs', 'Each has the status of the version that it serves.'),
    browser(route, { path: 'subgraphs', placeholder: 'Search by subgraph or deployment id', columns: subgraphColumns })]
  : detail(route, {
    kind: 'subgraphs', title: 'Subgraph', placeholder: byDeployment, pick: (s) => s.versions, columns: deploymentColumns,
    note: 'Its versions, newest first. Queries get the newest on which an indexer is near the head.',
    describe: (s) => ({ action: queryButton(s.id), entries: subgraphColumns.slice(2).map(([term, cell]) => [term, cell(s)]) }),
  }));
