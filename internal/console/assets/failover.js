// Under `gateway dev`: break the local indexers, and watch who answers.

import { gateway, poll, put } from './api.js';
import { axis, ceiling, key } from './chart.js';
import { fill, h, refill } from './dom.js';
import * as format from './format.js';
import { link, meter, status } from './parts.js';
import { heading, notice, table } from './widgets.js';

const slots = 120;
const toneOf = (index) => (index < 0 ? 'offline' : `series-${index % 6}`);

function answers(dev) {
  const top = ceiling(Math.max(10, ...dev.recent.map((outcome) => outcome.took_ms)));
  const indexOf = (outcome) => dev.indexers.findIndex((indexer) => indexer.id === outcome.indexer);
  const wins = (index) => dev.recent.filter((outcome) => indexOf(outcome) === index).length;
  const bar = (outcome) => h('span', {
    'data-tone': toneOf(indexOf(outcome)),
    title: `${dev.indexers[indexOf(outcome)]?.name ?? 'failed'}, ${format.ms(outcome.took_ms)}`,
    style: { width: `${100 / slots}%`, height: `${outcome.indexer ? (100 * outcome.took_ms) / top : 100}%` },
  });
  return [
    h('.top', h('h2', 'Who answered, and how fast'), h('.legend',
      dev.indexers.map((indexer, index) => key(toneOf(index), indexer.name, h('b', wins(index)))), key(toneOf(-1), 'failed', h('b', wins(-1))))),
    h('.axes', h('.scale', axis(top, format.ms)),
      h('.plot.bars', dev.recent.length ? dev.recent.map(bar) : h('p.empty', 'Switch on background traffic: four queries a second.'))),
  ];
}

export function failover({ signal }) {
  const [strip, problem] = [h('section.card.chart'), h('')];
  const change = (path, body) => put(path, body).then(() => fill(problem), (error) => fill(problem, notice(error.message))).then(reload);
  const toggle = (name) => h('input', { type: 'checkbox', role: 'switch', name, onchange: (event) => change('dev/switches', { [name]: event.target.checked }) });
  const switches = { traffic: toggle('traffic'), kafka_down: toggle('kafka_down') };
  // The rows are made once, so that a poll never closes an open menu.
  const rows = gateway.dev.indexers.map((indexer, index) => ({
    ...indexer, index, status: h(''), score: h(''), success: h(''),
    menu: h('select', { name: indexer.name, 'aria-label': `Fault of ${indexer.name}`, onchange: (event) => change(`dev/indexers/${indexer.name}`, { fault: event.target.value }) },
      gateway.dev.faults.map((fault) => h('option', fault))),
  }));

  const reload = poll({
    path: () => 'dev/state', seconds: 0.5, signal,
    show(dev) {
      gateway.dev = dev;
      fill(strip, answers(dev));
      for (const [name, input] of Object.entries(switches)) input.checked = dev[name];
      dev.indexers.forEach(({ fault }, index) => {
        const { menu } = rows[index];
        if (menu.dataset.fault !== fault) menu.value = menu.dataset.fault = fault;
      });
    },
  });
  for (const row of rows) {
    poll({
      path: () => `network/indexers/${row.id}?limit=1`, seconds: 2, signal,
      show({ deployments: { items: [pair] } }) {
        refill(row.status, status(pair));
        refill(row.score, meter(pair.score, pair.score.toFixed(2)));
        refill(row.success, h('.stack', format.percent(pair.success_rate), h('span.sub', pair.latency_ms ? format.ms(pair.latency_ms) : 'untried')));
      },
    });
  }
  return [
    heading('Failover', 'Break the indexer that answers most, and watch another take over.',
      h('.switches', h('label', switches.traffic, 'Background traffic'), h('label', switches.kafka_down, 'Kafka outage'))),
    problem, strip,
    h('section.card.list.faults', table([
      ['Indexer', (row) => key(toneOf(row.index), link('indexers', row.id, row.name))],
      ['Fault', (row) => row.menu], ['Status', (row) => row.status], ['Score', (row) => row.score], ['Success and latency', (row) => row.success],
    ], rows)),
  ];
}
