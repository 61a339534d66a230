// Usage for any period, from the store. The choices are kept in the address.

import { adminPage } from './admin.js';
import { gateway } from './api.js';
import { dailyChart, dayMs, iso } from './daily.js';
import { fill, h } from './dom.js';
import { count, short, usd } from './format.js';
import { keyName } from './keyforms.js';
import { link } from './parts.js';
import { authorized, read } from './token.js';
import { empty, field, notice, table } from './widgets.js';

const maxRows = 200;
const maxChartDays = 366;

const dimensions = {
  day: ['Day', (row) => row.day],
  customer: ['Customer', (row) => h('span', { title: row.customer }, row.customer ? short(row.customer) : '–')],
  key: ['Key', (row) => h('.stack', h('span.name.clip', { title: row.key_name }, keyName(row.key_name, row.key)), row.key_name && h('span.sub.clip', row.key))],
  deployment: ['Deployment', (row) => (row.deployment ? link('deployments', row.deployment) : '–')],
};
const groupings = ['key', 'customer', 'deployment', 'day', 'key,deployment', 'day,key', 'day,customer'];
const figures = [['Queries', (row) => count(row.queries)], ['Failed', (row) => count(row.failed)], ['Fees', (row) => usd(row.fees_usd)]];

// A link cannot carry the token, so the file passes through the page.
async function download(selection) {
  const response = await authorized(`admin/usage?${new URLSearchParams({ ...selection, format: 'csv' })}`);
  if (!response.ok) throw new Error((await response.json()).error);
  const href = URL.createObjectURL(await response.blob());
  h('a', { href, download: `usage-${selection.from}-${selection.to}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

async function report(selection) {
  const get = async (by) => (await read(`admin/usage?${new URLSearchParams({ ...selection, by })}`)).usage;
  const [days, rows] = await Promise.all([get('day'), get(selection.by)]);
  const by = selection.by.split(',');
  const to = Date.parse(selection.to);
  const from = Math.max(Date.parse(selection.from), to - (maxChartDays - 1) * dayMs);
  const problem = h('.outcome');
  const csv = h('button', { name: 'csv', onclick: () => download(selection).catch((error) => fill(problem, notice(error.message))) }, 'Download CSV');
  if (!by.includes('day')) rows.sort((a, b) => b.queries - a.queries);
  return [
    dailyChart(days, from, to), from > Date.parse(selection.from) && h('p.sub', `The chart and its total are of the last ${maxChartDays} days of the period.`),
    h('section.card.list', h('.filters', h('h2', `By ${by.join(' and ')}`), csv), problem,
      rows.length ? table([...by.map((name) => dimensions[name]), ...figures], rows.slice(0, maxRows)) : empty('No queries in this period.'),
      rows.length > maxRows && empty(`${count(rows.length - maxRows)} more rows are in the CSV.`)),
  ];
}

export const usage = adminPage('Usage', 'Of all replicas, by UTC day. The latest queries take a few seconds to appear.', async ({ params }) => {
  const today = iso(gateway.live.now);
  const input = (name, attributes) => h('input', { name, autocomplete: 'off', ...attributes, value: params.get(name) ?? attributes.value });
  const form = h('form.card.inline', {
    onsubmit(event) {
      event.preventDefault();
      const hash = `#/usage?${new URLSearchParams(selection())}`;
      if (hash === location.hash) dispatchEvent(new Event('hashchange'));
      else location.hash = hash;
    },
  },
  field('From', input('from', { type: 'date', required: true, value: `${today.slice(0, 8)}01` })), field('To', input('to', { type: 'date', required: true, value: today })),
  field('Group by', h('select', { name: 'by' }, groupings.map((by) => h('option', { value: by, selected: by === params.get('by') }, by.replace(',', ' and '))))),
  field('Customer', input('customer', { placeholder: 'All' })), field('Key id', input('key', { placeholder: 'All' })),
  h('button.primary', { name: 'show' }, 'Show'));
  const selection = () => Object.fromEntries([...new FormData(form)].map(([name, value]) => [name, value.trim()]).filter(([, value]) => value));
  // A bad choice leaves the form in place, to be mended.
  return { content: [form, await report(selection()).catch((error) => ([401, 501].includes(error.status) ? Promise.reject(error) : notice(error.message)))] };
});
