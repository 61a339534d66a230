// The frame around the pages: who is signed in, and routing by the address's fragment.

import { call, session } from './api.js';
import { fill, h } from './dom.js';
import { short } from './format.js';
import { keysPage } from './keys.js';
import { playground } from './playground.js';
import { signInPage } from './signin.js';
import { usagePage } from './usage.js';
import { heading, notice } from './widgets.js';

const page = document.getElementById('page');

// targets are what the customer's keys name, or have queried.
async function targets() {
  const [{ keys }, { usage }] = await Promise.all([call('GET', 'keys'), call('GET', 'usage?by=deployment')]);
  const named = (field) => keys.flatMap((key) => key[field] ?? []);
  return [
    ['subgraphs/name', 'name', named('aliases')],
    ['subgraphs/id', 'subgraph', named('subgraphs')],
    ['deployments/id', 'deployment', [...named('deployments'), ...usage.map((row) => row.deployment).filter(Boolean)]],
  ].flatMap(([route, label, ids]) => [...new Set(ids)].map((id) => ({ label, path: `${route}/${id}` })));
}

const playgroundPage = () => [
  heading('Playground', 'Try a key on any subgraph that it may query.'),
  playground({
    targets, url: () => location.origin, key: () => '', fixedURL: true, draft: session.draft,
    note: 'Each run counts against your limits.',
  }),
];

const pages = new Map(Object.entries({ '': keysPage, usage: usagePage, playground: playgroundPage }));
let showing;

// show leaves the page alone if another was asked for while this one loaded.
async function show(load) {
  const mine = (showing = Symbol());
  const content = await Promise.resolve().then(load).catch((error) => [heading('Something went wrong'), notice(error.message)]);
  if (showing !== mine) return;
  fill(page, content);
  document.title = `${page.querySelector('h1').textContent} · Gateway`;
  scrollTo(0, 0);
}

function route() {
  if (!session.account) return;
  const name = location.hash.replace(/^#\/?/, '');
  for (const link of document.querySelectorAll('nav a')) link.ariaCurrent = link.hash === `#/${name}` ? 'page' : null;
  show(pages.get(name) ?? (() => heading('No such page')));
}

function signOut() {
  call('DELETE', 'session').then(() => become(null), (error) => {
    if (error.status !== 401) page.prepend(notice(`You are still signed in: ${error.message}`));
  });
}

function become(account, why) {
  Object.assign(session, { account, draft: {} });
  document.querySelector('dialog')?.remove();
  document.querySelector('nav').hidden = !account;
  fill(document.getElementById('account'), account && [
    h('span.id.muted', { title: account.address }, short(account.address)),
    h('button', { name: 'sign-out', onclick: signOut }, 'Sign out'),
  ]);
  if (account) route();
  else show(() => signInPage(become, why));
}

session.onEnd = (why) => become(null, why);
addEventListener('hashchange', route);
call('GET', 'account').then(become, (error) => become(null, error.status !== 401 && error.message));
