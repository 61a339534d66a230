// The customer's keys.

import { allowance } from './allowance.js';
import { call, session } from './api.js';
import { fill, h } from './dom.js';
import { count, counted, day } from './format.js';
import { keyDialogs, keyName, keyStatus, restrictions, showSecret } from './keyforms.js';
import { empty, heading, notice, table } from './widgets.js';

const curl = ({ key, subgraphs, domains }) => [
  `curl ${location.origin}/api/subgraphs/id/${subgraphs?.[0] ?? 'SUBGRAPH_ID'}`, `-H 'Authorization: Bearer ${key}'`,
  domains?.length && "-H 'Origin: https://YOUR_WEBSITE'", "-H 'Content-Type: application/json'", `-d '{"query":"{ _meta { block { number } } }"}'`,
].filter(Boolean).join(' \\\n  ');

export async function keysPage() {
  const page = h('.below');

  const { create, actions } = keyDialogs(async (method, path, body) => {
    const reply = await call(method, path, body);
    if (reply?.key) { // shown before anything else can fail
      session.draft.key = reply.key;
      showSecret(reply, h('h3', 'Use it'), h('pre.command', { tabindex: 0 }, curl(reply)));
    }
    draw().catch((error) => page.prepend(notice(error.message)));
  });

  async function draw() {
    const [account, { keys }, { usage }] = await Promise.all(['account', 'keys', 'usage?by=key'].map((path) => call('GET', path)));
    const queries = new Map(usage.map((row) => [row.key, row.queries]));
    const live = keys.filter((key) => !key.revoked_at);
    const full = live.length >= account.max_keys;
    fill(page,
      heading('API keys', `${live.length} of ${counted(account.max_keys, 'key')} in use${full ? '. Revoke one to make another.' : ''}`,
        h('button.primary', { name: 'create', disabled: full, onclick: create }, 'New key')),
      allowance(account),
      h('section.card.list.keys', keys.length ? table([
        ['Key', (key) => h('.stack', h('span.name.clip', { title: key.name }, keyName(key.name, key.id)),
          h('span.sub', h('span.id', `${key.hint}…`), ` · made ${day(key.created_at)}`))],
        ['Status', keyStatus],
        ['Queries this month', (key) => count(queries.get(key.id) ?? 0)],
        ['Restrictions', restrictions],
        ['', actions],
      ], [...live, ...keys.filter((key) => key.revoked_at)]) : empty('You have no keys yet. Make one to start querying.')));
  }

  await draw();
  return page;
}
