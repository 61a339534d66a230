// Usage as a bar for each UTC day.

import { axis, ceiling, key } from './chart.js';
import { fill, h } from './dom.js';
import { compact, count, day, usd } from './format.js';

export const dayMs = 86400e3;
export const iso = (time) => new Date(time).toISOString().slice(0, 10);
export const sum = (rows, field) => rows.reduce((total, row) => total + row[field], 0);

// dailyChart takes rows of usage by day, and the first and last day in milliseconds.
export function dailyChart(rows, from, to) {
  const byDay = new Map(rows.map((row) => [row.day, row]));
  const days = Array.from({ length: 1 + (to - from) / dayMs }, (_, i) => iso(from + i * dayMs))
    .map((date) => byDay.get(date) ?? { day: date, queries: 0, failed: 0, fees_usd: 0 });
  const top = ceiling(Math.max(10, ...rows.map((row) => row.queries)));
  const legend = h('.legend');
  const readOut = (when, shown) => fill(legend, h('span', when),
    key('accent', 'Answered', h('b', count(sum(shown, 'queries') - sum(shown, 'failed')))),
    key('offline', 'Failed', h('b', count(sum(shown, 'failed')))), h('span.key', 'Fees', h('b', usd(sum(shown, 'fees_usd')))));
  const total = () => readOut('Total', days);
  const part = (tone, n) => n > 0 && h('span', { 'data-tone': tone, style: { height: `${(100 * n) / top}%` } });
  total();
  return h('section.card', h('.top', h('h2', 'Queries a day'), legend), h('.axes',
    h('.scale', axis(top, compact)),
    h('.plot.days', { role: 'img', 'aria-label': `${count(sum(days, 'queries'))} queries from ${day(from)} to ${day(to)}`, onpointerleave: total },
      days.map((row) => h('', { onpointerenter: () => readOut(day(row.day), [row]) }, part('offline', row.failed), part('accent', row.queries - row.failed)))),
    h('.times', [0, days.length >> 1, days.length - 1].map((i) => h('span', day(days[i].day))))));
}
