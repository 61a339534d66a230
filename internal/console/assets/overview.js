import { gateway, poll } from './api.js';
import { chart, key } from './chart.js';
import { summary } from './crosschecks.js';
import { h, refill } from './dom.js';
import * as format from './format.js';
import { statuses, tallyBar } from './parts.js';
import { card, choice, empty, heading, notice, tile } from './widgets.js';

const charts = () => [
  { title: 'Traffic, per second', format: format.compact, least: 1, lines: [
    { field: 'answered_per_second', label: 'Answered', tone: 'accent' },
    { field: 'failed_per_second', label: 'Failed', tone: 'offline' },
    { field: 'indexer_failures_per_second', label: 'Indexer failures', tone: 'syncing' },
  ] },
  { title: 'Latency', format: format.ms, least: 10, lines: [
    { field: 'mean_ms', label: 'Mean', tone: 'accent' },
    { field: 'p95_ms', label: 'p95', tone: 'ready' },
  ] },
  { title: 'Spend, per hour', format: format.usd, least: 0.01, lines: [{ field: 'usd_per_hour', label: 'Receipts', tone: 'active' }] },
  { title: gateway.live.exports ? 'Export backlog' : 'Export backlog (Kafka is off)', format: format.bytes, least: 10_000, lines: [
    { field: 'backlog_bytes', label: 'Not yet in Kafka', tone: 'unhealthy' },
  ] },
].map(chart);

function cacheTiles({ cache, fees_usd: spent }) {
  const asked = cache.hits + cache.merged + cache.misses;
  const share = (count) => (asked ? format.percent(count / asked) : '–');
  return [
    tile('Hit rate', share(cache.hits), `${format.count(cache.hits)} of ${format.count(asked)}; ${format.count(cache.bypassed)} more bypassed`),
    tile('Merged', share(cache.merged), `${format.count(cache.merged)} joined another’s search`),
    tile('Fees saved', format.usd(cache.saved_usd), cache.saved_usd ? `${format.percent(cache.saved_usd / (cache.saved_usd + spent))} of the cost without a cache` : 'nothing yet'),
    tile('Cache size', format.bytes(cache.bytes), 'of kept answers'),
  ];
}

function tiles(live) {
  const queries = live.answered + live.failed;
  const last = live.history.points.at(-1);
  return [
    tile('Queries', format.count(queries), `in ${format.age(live.started_at)} since the start`),
    tile('Answered', queries ? `${Math.floor((1e4 * live.answered) / queries) / 100}%` : '–', `${format.count(live.failed)} failed`),
    tile('Spent', format.usd(live.fees_usd), queries ? `${format.usd((1e6 * live.fees_usd) / queries)} per million queries` : 'no receipts yet'),
    tile('Export delay', live.exports ? format.duration(last?.backlog_seconds ?? 0) : '–', live.exports ? 'of the oldest record' : 'Kafka is off'),
    ...(live.cache ? cacheTiles(live) : []),
  ];
}

function network(stats) {
  const rows = [['Indexers', 'indexers'], ['Deployments', 'deployments'], ['Subgraphs', 'subgraphs'], ['Pairs', 'pairs']];
  return rows.map(([title, kind]) => {
    const tally = stats[kind];
    const to = (text, query) => (kind === 'pairs' ? h('span', text) : h('a', { href: `#/${kind}${query}` }, text));
    return h('.share',
      h('.top', h('span.name', to(title, ''), ' ', h('span.muted', format.count(tally.total))),
        h('.legend', statuses.filter((name) => tally[name]).map((name) => key(name, to(name, `?status=${name}`), h('b', format.count(tally[name])))))),
      tallyBar(tally));
  });
}

function failures(byReason) {
  const ranked = Object.entries(byReason).sort((a, b) => b[1] - a[1]);
  if (!ranked.length) return empty('No request to an indexer has failed.');
  return ranked.map(([reason, count]) => h('.share',
    h('.top', h('span.name', format.words(reason)), h('span.muted', format.count(count))),
    h('.track', h('span', { 'data-tone': 'syncing', style: { width: `${(100 * count) / ranked[0][1]}%` } }))));
}

export function overview({ signal }) {
  const [figures, shares, reasons, drawn] = [h('.tiles'), h('.shares'), h('.shares'), charts()];
  let span = '10m';
  const reload = poll({
    path: () => `console/live?history=${span}`, seconds: 2, signal,
    show(live) {
      refill(figures, tiles(live));
      refill(reasons, failures(live.indexer_failures));
      drawn.forEach((one) => one.draw(live.history, Date.parse(live.now)));
    },
  });
  poll({
    path: () => 'network/stats', seconds: 5, signal,
    show: (stats) => refill(shares, network(stats)),
    fail: (error) => refill(shares, notice(error.message)),
  });
  const agreement = h('');
  poll({ path: () => 'console/cross-checks?limit=1', seconds: 5, signal, show: (checks) => refill(agreement, summary(checks)) });
  const hint = gateway.dev && !gateway.dev.traffic && ['No traffic yet? ', h('a', { href: '#/failover' }, 'Switch some on'), ', and break an indexer.'];
  return [
    heading('Overview', hint, choice('Time span', ['10m', '2h', '24h'], span, (chosen) => { span = chosen; reload(); })),
    figures,
    agreement,
    h('.columns', drawn.map((one) => one.element), card('Network', shares), card('Why indexer requests failed', reasons)),
  ];
}
