// The stored API keys of all customers.

import { adminPage } from './admin.js';
import { fill, h } from './dom.js';
import { count, day, short } from './format.js';
import { keyDialogs, keyName, keyStatus, restrictions, showSecret } from './keyforms.js';
import { read, send } from './token.js';
import { empty, field, table } from './widgets.js';

const maxRows = 100;

// menu's options are [label, value]; the form gets the value as JSON.
const menu = (name, chosen, options) => h('select', { name }, [['As key_defaults', null], ...options]
  .map(([label, value]) => h('option', { value: JSON.stringify(value), selected: value === (chosen ?? null) }, label)));

const operatorSettings = {
  fields: (key) => [
    h('.pair.short', field('Quorum', menu('quorum', key.quorum, [['2 must agree', 2], ['3 must agree', 3]])),
      field('Monotonic reads', menu('monotonic', key.monotonic, [['On', true], ['Off', false]]))),
    !key.id && field('Customer', h('input', { name: 'customer', placeholder: 'default', autocomplete: 'off', spellcheck: 'false' })),
  ],
  read: (form) => ({ quorum: JSON.parse(form.get('quorum')), monotonic: JSON.parse(form.get('monotonic')), customer: form.get('customer')?.trim() || undefined }),
};

let searched = '';

export const keys = adminPage('Keys', 'Those in the store. The config’s own keys are not listed.', async ({ refresh }) => {
  const all = (await read('admin/keys')).keys.toSorted((a, b) => Boolean(a.revoked_at) - Boolean(b.revoked_at) || Date.parse(b.created_at) - Date.parse(a.created_at));
  const { create, actions } = keyDialogs(async (method, path, body) => {
    const reply = await send(method, `admin/${path}`, body);
    if (reply.key) showSecret(reply);
    refresh();
  }, operatorSettings);
  const columns = [
    ['Key', (key) => h('.stack', h('a.name.clip', { title: key.name, href: `#/usage?${new URLSearchParams({ key: key.id })}` }, keyName(key.name, key.id)),
      h('span.sub', h('span.id', key.id), ' · secret ', h('span.id', `${key.hint}…`)))],
    ['Customer', (key) => h('span', { title: key.customer }, short(key.customer))],
    ['Made', (key) => h('span.clip', day(key.created_at))],
    ['Status', keyStatus],
    ['Restrictions', (key) => restrictions(key, key.quorum && `quorum of ${key.quorum}`, key.monotonic && 'monotonic')],
    ['', actions],
  ];
  const rows = h('');
  const placeholder = 'Search by name, id or customer';
  const search = h('input', { type: 'search', placeholder, 'aria-label': placeholder, value: searched, oninput: draw });

  function draw() {
    searched = search.value;
    const found = all.filter((key) => [key.name, key.id, key.customer].some((text) => text?.toLowerCase().includes(searched.trim().toLowerCase())));
    fill(rows, found.length ? table(columns, found.slice(0, maxRows)) : empty(all.length ? 'No key matches.' : 'There are no keys in the store yet.'),
      found.length > maxRows && empty(`${count(found.length - maxRows)} more: search for them.`));
  }

  draw();
  return { tools: h('button.primary', { name: 'create', onclick: create }, 'New key'), content: h('section.card.list.keys', h('.filters', search), rows) };
});
