// One query's attempts, side by side in time.

import { h } from './dom.js';
import * as format from './format.js';
import { indexerLink } from './parts.js';
import { empty, pill } from './widgets.js';

export function timeline(trace) {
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
