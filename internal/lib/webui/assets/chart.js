// A line chart. The plot stretches with its card; the labels are HTML, so they do not.

import { fill, h, svg } from './dom.js';
import { clock } from './format.js';

// ceiling returns a round number at or above n, whose half is round too.
export function ceiling(n) {
  const unit = 10 ** Math.floor(Math.log10(n));
  return unit * [1, 2, 3, 4, 6, 8, 10].find((step) => step * unit >= n);
}

export const axis = (top, format) => [top, top / 2, 0].map((value) => h('span', format(value)));

export const key = (tone, ...content) => h('span.key', h('i', { 'data-tone': tone }), content);

// runs splits points where a value is missing.
function runs(points, field) {
  const all = [[]];
  for (const point of points) {
    if (point[field] == null) all.push([]);
    else all.at(-1).push(point);
  }
  return all.filter((run) => run.length);
}

function trace(line, points, x, y) {
  return svg('g', { 'data-tone': line.tone }, runs(points, line.field).map((run) => {
    const path = `M${run.map((point) => `${x(point).toFixed(2)} ${y(point[line.field]).toFixed(2)}`).join('L')}h0`;
    return [svg('path', { class: 'area', d: `${path}V100H${x(run[0])}Z` }), svg('path', { class: 'line', d: path })];
  }));
}

// chart takes lines of {field, label, tone}; least is the lowest top of its scale.
export function chart({ title, lines, format, least }) {
  const legend = h('.legend');
  const scale = h('.scale');
  const times = h('.times');
  const cursor = h('.cursor', { hidden: true });
  const plot = svg('svg', { viewBox: '0 0 100 100', preserveAspectRatio: 'none', role: 'img', 'aria-label': title });
  let points = [];
  let x;
  let pointer = null; // percent from the left

  function readOut() {
    const nearer = (a, b) => (Math.abs(x(a) - pointer) < Math.abs(x(b) - pointer) ? a : b);
    const pointing = pointer !== null && points.length > 0;
    const point = pointing ? points.reduce(nearer) : points.at(-1);
    cursor.hidden = !pointing;
    if (pointing) cursor.style.left = `${x(point)}%`;
    fill(legend, pointing && h('span.muted', clock(point.time, true)),
      lines.map((line) => key(line.tone, line.label, h('b', point?.[line.field] == null ? '–' : format(point[line.field])))));
  }

  const frame = h('.plot', {
    onpointermove(event) {
      const box = frame.getBoundingClientRect();
      pointer = (100 * (event.clientX - box.left)) / box.width;
      readOut();
    },
    onpointerleave() {
      pointer = null;
      readOut();
    },
  }, plot, cursor);

  function draw(history, now) {
    points = history.points;
    // A young gateway's past fills the chart, and is not a sliver at its edge.
    const end = points.at(-1)?.time ?? now;
    const span = Math.max(end - (points[0]?.time ?? end), history.span_seconds * 100);
    const top = ceiling(Math.max(least, ...points.flatMap((point) => lines.map((line) => point[line.field] ?? 0))));
    x = (point) => 100 - (100 * (end - point.time)) / span;
    fill(plot, lines.toReversed().map((line) => trace(line, points, x, (value) => 100 - (100 * value) / top)));
    fill(scale, axis(top, format));
    fill(times, [1, 0.5, 0].map((back) => h('span', clock(end - back * span, span <= 600e3))));
    readOut();
  }

  return { element: h('section.card.chart', h('.top', h('h2', title), legend), h('.axes', scale, frame, times)), draw };
}
