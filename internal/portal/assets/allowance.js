// A customer's limits, and what is left of them.

import { h } from './dom.js';
import { count, usd } from './format.js';
import { tile } from './widgets.js';

const cents = (n) => (n > 0 && n < 0.01 ? '< $0.01' : usd(n));

function gauge(label, used, limit, format) {
  if (!limit) return tile(label, format(used), 'this month');
  const share = Math.min(1, used / limit);
  const element = tile(label, format(used), `${format(Math.max(0, limit - used))} left of ${format(limit)}`);
  const tone = share >= 1 ? 'offline' : share >= 0.8 ? 'syncing' : 'accent';
  element.append(h('.track', share > 0 && h('span', { 'data-tone': tone, style: { width: `${100 * share}%` } })));
  return element;
}

export function allowance({ limits, month }) {
  const rate = limits.rate_limit_per_second;
  return h('.tiles',
    gauge('Queries', month.queries, limits.monthly_queries, count),
    gauge('Indexer fees', month.fees_usd, limits.monthly_cap_usd, cents),
    tile('Rate limit', rate ? `${rate} / s` : 'None', 'shared by your keys'),
    tile('Month resets', new Date(month.resets_at).toLocaleDateString('en', { day: 'numeric', month: 'short', timeZone: 'UTC' }), 'at 00:00 UTC'));
}
