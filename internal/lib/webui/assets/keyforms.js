// How API keys are shown, made and changed.

import { dialog } from './dialog.js';
import { h } from './dom.js';
import { count, counted, day, usd } from './format.js';
import { copyButton, field, pill } from './widgets.js';

export const keyName = (name, id) => name || `Key ${id}`;

const lists = [
  { name: 'domains', label: 'Websites', noun: 'website', example: 'example.com, *.example.com' },
  { name: 'subgraphs', label: 'Subgraph ids', noun: 'subgraph' },
  { name: 'deployments', label: 'Deployment ids', noun: 'deployment' },
  { name: 'aliases', label: 'Subgraph names', noun: 'name' },
];

const numbers = [
  { name: 'monthly_queries', label: 'Queries a month', step: 1, say: (n) => `${count(n)} a month` },
  { name: 'monthly_cap_usd', label: 'Fees a month, in USD', say: (n) => `${usd(n)} a month` },
  { name: 'rate_limit_per_second', label: 'Queries a second', say: (n) => `${n} a second` },
  { name: 'rate_limit_per_caller', label: 'A second, for each visitor', say: (n) => `${n} a second per visitor` },
];

const overlaps = [['At once', 0], ['In an hour', 3600], ['In a day', 86400], ['In a week', 604800]];

function settingsForm(key) {
  return [
    field('Name', h('input', { name: 'name', value: key.name, placeholder: 'Production', autocomplete: 'off' })),
    h('h3', 'Allow only ', h('span.sub', 'with commas between; empty allows all')),
    h('.pair', lists.map(({ name, label, example }) =>
      field(label, h('input', { name, value: key[name]?.join(', '), placeholder: example, autocomplete: 'off', spellcheck: 'false' })))),
    h('h3', 'Limit this key ', h('span.sub', 'the account’s limits apply as well')),
    h('.pair.short', numbers.map(({ name, label, step = 'any' }) =>
      field(label, h('input', { name, type: 'number', min: step === 1 ? 1 : 1e-6, step, value: key[name] || null, placeholder: 'Not set' })))),
  ];
}

// readSettings gives null for an empty field, which clears it.
function readSettings(form) {
  const listed = (name) => form.get(name).match(/[^\s,;]+/g);
  return Object.fromEntries([
    ['name', form.get('name').trim() || null],
    ...lists.map(({ name }) => [name, listed(name)]),
    ...numbers.map(({ name }) => [name, form.get(name) ? Number(form.get(name)) : null]),
  ]);
}

// showSecret takes the reply that made or rotated a key.
export function showSecret({ key: secret, name, id }, ...more) {
  const shown = h('code.id.secret', secret);
  dialog({
    title: keyName(name, id), action: 'Done',
    content: [h('p', h('b', 'Copy this secret now. '), 'It is shown only once, since the gateway keeps just its hash.'), h('.copyable', shown, copyButton(shown)), more],
  });
}

export function restrictions(key, ...more) {
  const tags = [
    ...lists.filter(({ name }) => key[name]?.length).map(({ name, noun }) => h('span.tag', { title: key[name].join('\n') }, counted(key[name].length, noun))),
    ...numbers.filter(({ name }) => key[name]).map(({ name, say }) => h('span.tag', say(key[name]))),
    ...more.filter(Boolean).map((text) => h('span.tag', text)),
  ];
  return tags.length ? h('.chips', tags) : h('span.muted', 'None');
}

export function keyStatus(key) {
  if (key.revoked_at) return h('.stack', pill('muted', 'revoked'), h('span.sub', day(key.revoked_at)));
  const until = key.old_secret_until && new Date(key.old_secret_until);
  return h('.stack', pill('active'),
    until > Date.now() && h('span.sub', `old secret works until ${until.toLocaleString([], { dateStyle: 'medium', timeStyle: 'short' })}`));
}

// keyDialogs returns create(), which opens the form for a new key, and actions(key), a key's
// buttons. They call change(method, path, body). more adds to the form: fields(key) and read(form).
export function keyDialogs(change, more) {
  const fields = (key) => [settingsForm(key), more?.fields(key)];
  const read = (form) => ({ ...readSettings(form), ...more?.read(form) });
  const create = () => dialog({
    title: 'New key', action: 'Create key', content: fields({}),
    submit: (form) => change('POST', 'keys', read(form)),
  });
  const edit = (key) => dialog({
    title: `Edit ${keyName(key.name, key.id)}`, action: 'Save', content: fields(key),
    submit: (form) => change('PATCH', `keys/${key.id}`, read(form)),
  });
  const rotate = (key) => dialog({
    title: `Rotate ${keyName(key.name, key.id)}`, action: 'Rotate',
    content: [
      h('p', 'The key gets a new secret, and keeps its settings and usage. If the old one has leaked, stop it at once.'),
      field('The old secret stops working', h('select', { name: 'overlap' }, overlaps.map(([label, value]) => h('option', { value }, label)))),
    ],
    submit: (form) => change('POST', `keys/${key.id}/rotate`, { overlap_seconds: Number(form.get('overlap')) }),
  });
  const revoke = (key) => dialog({
    title: `Revoke ${keyName(key.name, key.id)}`, action: 'Revoke', danger: true,
    content: h('p', 'Its queries will be refused within seconds. This cannot be undone.'),
    submit: () => change('DELETE', `keys/${key.id}`),
  });
  const actions = (key) => !key.revoked_at && h('.actions', Object.entries({ Edit: edit, Rotate: rotate, Revoke: revoke })
    .map(([label, open]) => h('button', { name: label.toLowerCase(), onclick: () => open(key) }, label)));
  return { create, actions };
}
