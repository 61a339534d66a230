// A customer's limits, and what is left of them.

import { h } from './dom.js';
import { count, usd } from './format.js';
import { tile } from './widgets.js';

function gauge(label, used, limit, format) {
  if (!limit) return tile(label, format(used), 'no limit');
  const share = Math.min(1, used / limit);
  const element = tile(label, format(used), `${format(Math.max(0, limit - used))} left of ${format(limit)}`);
  const tone = share >= 1 ? 'offline' : share >= 0.8 ? 'syncing' : 'accent';
  element.append(h('.track', share > 0 && h('span', { 'data-tone': tone, style: { width: `${100 * share}%` } })));
  return element;
}

export function allowance({ limits, month }) {
  const rate = limits.rate_limit_per_second;
  return h('.tiles',
    gauge('Queries this month', month.queries, limits.monthly_queries, count),
    gauge('Indexer fees', month.fees_usd, limits.monthly_cap_usd, usd),
    tile('Rate limit', rate ? `${rate} / s` : 'None', 'for all your keys together'),
    tile('Limits reset', new Date(month.resets_at).toLocaleDateString('en', { day: 'numeric', month: 'short', timeZone: 'UTC' }), 'at 00:00 UTC'));
}
