// The frame around the pages: routing by the address's fragment, and the gateway's health.

import { gateway, poll, request } from './api.js';
import { blocks } from './blocks.js';
import { crossChecks } from './crosschecks.js';
import { fill } from './dom.js';
import { failover } from './failover.js';
import { setClock } from './format.js';
import { keys } from './keys.js';
import { deployments, indexers, subgraphs } from './network.js';
import { overview } from './overview.js';
import { heading } from './widgets.js';
import { query } from './query.js';
import { requests } from './requests.js';
import { usage } from './usage.js';

const pages = new Map(Object.entries({ '': overview, indexers, deployments, subgraphs, 'cross-checks': crossChecks, query, requests, keys, usage, blocks }));
const byId = (id) => document.getElementById(id);
let leaving;

function showPage() {
  const [path, search] = location.hash.replace(/^#\/?/, '').split('?');
  const [name, id] = path.split('/');
  leaving?.abort();
  document.querySelector('dialog')?.close();
  leaving = new AbortController();
  const page = pages.get(name) ?? (() => heading('No such page'));
  fill(byId('page'), page({ id, params: new URLSearchParams(search), signal: leaving.signal, redraw: showPage }));
  document.title = `${byId('page').querySelector('h1').textContent} · Gateway`;
  for (const link of document.querySelectorAll('nav a')) {
    link.ariaCurrent = link.hash === `#/${name}` ? 'page' : null;
  }
  scrollTo(0, 0);
}

function showHealth(tone, text, why = '') {
  const health = fill(byId('health'), text);
  health.dataset.tone = tone;
  health.title = why;
}

async function start(live) {
  fill(byId('name'), live.name);
  gateway.dev = live.dev ? await request('dev/state').catch(() => null) : null;
  if (gateway.dev) {
    pages.set('failover', failover);
    byId('dev-link').hidden = false;
  }
  addEventListener('hashchange', showPage);
  showPage();
}

poll({
  path: () => 'console/live', seconds: 3,
  show(live) {
    const first = !gateway.live;
    gateway.live = live;
    setClock(live.now);
    showHealth(live.not_ready ? 'syncing' : 'active', live.not_ready ? 'Not ready' : 'Serving', live.not_ready);
    if (first) start(live);
  },
  fail: (error) => showHealth('offline', 'Unreachable', error.message),
});
