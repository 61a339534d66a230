// Usage in a period: a bar for each UTC day, and tables by key and by deployment.

import { allowance } from './allowance.js';
import { call } from './api.js';
import { dailyChart, dayMs, iso, sum } from './daily.js';
import { fill, h } from './dom.js';
import { count, percent, short, usd } from './format.js';
import { keyName } from './keyforms.js';
import { choice, empty, heading, notice, table } from './widgets.js';

// periods go by the gateway's month, which the browser's clock may not be in.
function periods(resetsAt) {
  const next = new Date(resetsAt);
  const start = (back) => Date.UTC(next.getUTCFullYear(), next.getUTCMonth() - back);
  return { 'This month': [start(1), start(0) - dayMs], 'Last month': [start(2), start(1) - dayMs], '3 months': [start(3), start(0) - dayMs] };
}

function breakdown(title, label, name, rows) {
  const all = sum(rows, 'queries');
  return h('section.card.list', h('h2', title), rows.length ? table([
    [label, name],
    ['Queries', (row) => h('.meter', h('.figures', h('span', count(row.queries)), h('span.sub', percent(row.queries / all))),
      h('.track', h('span', { 'data-tone': 'accent', style: { width: `${(100 * row.queries) / all}%` } })))],
    ['Failed', (row) => count(row.failed)],
    ['Fees', (row) => usd(row.fees_usd)],
  ], rows.toSorted((a, b) => b.queries - a.queries)) : empty('No queries in this period.'));
}

export async function usagePage() {
  const account = await call('GET', 'account');
  const choices = periods(account.month.resets_at);
  const report = h('.below');
  let chosen;

  async function draw(period) {
    chosen = period;
    const [from, to] = choices[period];
    const content = await Promise.all(['day', 'key', 'deployment'].map((by) => call('GET', `usage?by=${by}&from=${iso(from)}&to=${iso(to)}`)))
      .then(([days, keys, deployments]) => [
        dailyChart(days.usage, from, to),
        h('.columns.breakdowns',
          breakdown('By key', 'Key', (row) => h('span.name.clip', { title: row.key_name }, keyName(row.key_name, row.key)), keys.usage),
          breakdown('By deployment', 'Deployment',
            (row) => (row.deployment ? h('span.id', { title: row.deployment }, short(row.deployment)) : h('span.muted', 'None found')), deployments.usage)),
      ], (error) => notice(error.message));
    if (chosen === period) fill(report, content);
  }

  await draw('This month');
  return [heading('Usage', 'By UTC day. The latest queries take a few seconds to appear.', choice('Period', Object.keys(choices), chosen, draw)), allowance(account), report];
}
