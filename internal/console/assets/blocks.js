// The store's block rules.

import { adminPage } from './admin.js';
import { gateway } from './api.js';
import { dialog } from './dialog.js';
import { h } from './dom.js';
import { age, short } from './format.js';
import { indexerLink, indexerName, link } from './parts.js';
import { read, send } from './token.js';
import { empty, field, table } from './widgets.js';

const lengths = [['Until it is removed', ''], ['An hour', 3600], ['A day', 86400], ['A week', 604800], ['30 days', 2592000]];

async function suggestions(kind, option) {
  const { items } = await read(`network/${kind}`).catch(() => ({ items: [] })); // any id can be typed without them
  return h('datalist', { id: `known-${kind}` }, items.map(option));
}

export const blocks = adminPage('Blocks', 'Indexers that get no queries, on any replica. The config’s own blocklists are not listed.', async ({ refresh }) => {
  const [{ blocks: rules }, ...known] = await Promise.all([
    read('admin/blocks'),
    suggestions('indexers', ({ id, name, url }) => h('option', { value: id }, indexerName(id, name) || url)),
    suggestions('deployments', ({ id, chain }) => h('option', { value: id }, chain)),
  ]);
  const input = (name, attributes) => h('input', { name, autocomplete: 'off', spellcheck: 'false', ...attributes });
  const add = () => dialog({
    title: 'Block an indexer', action: 'Block', danger: true,
    content: [
      field('Indexer: its address, or an own indexer’s name', input('indexer', { required: true, list: 'known-indexers' })),
      field('Deployment', input('deployment', { placeholder: 'All deployments', list: 'known-deployments' })),
      field('Reason, which clients and indexers can see', input('reason')),
      field('For how long', h('select', { name: 'seconds' }, lengths.map(([label, value]) => h('option', { value }, label)))), known,
    ],
    submit: (form) => send('POST', 'admin/blocks', {
      indexer: form.get('indexer').trim(), deployment: form.get('deployment').trim() || undefined, reason: form.get('reason').trim(),
      until: form.get('seconds') ? new Date(Date.parse(gateway.live.now) + 1000 * form.get('seconds')) : undefined,
    }).then(refresh),
  });
  const remove = (rule) => dialog({
    title: `Unblock ${indexerName(rule.indexer, rule.indexer_name) || short(rule.indexer)}`, action: 'Remove the block',
    content: h('p', 'It may get queries again within seconds, unless another rule blocks it.'),
    submit: () => send('DELETE', `admin/blocks/${encodeURIComponent(rule.id)}`).then(refresh),
  });
  return {
    tools: h('button.primary', { name: 'create', onclick: add }, 'Block an indexer'),
    content: h('section.card.list.keys', rules.length ? table([
      ['Indexer', (rule) => indexerLink(rule.indexer, rule.indexer_name)],
      ['Deployment', (rule) => (rule.deployment ? link('deployments', rule.deployment) : 'All')],
      ['Added', (rule) => `${age(rule.created_at)} ago`],
      ['Ends', (rule) => (rule.until ? new Date(rule.until).toLocaleString([], { dateStyle: 'medium', timeStyle: 'short' }) : 'Never')],
      ['Reason', (rule) => h('.detail', rule.reason || '–')],
      ['', (rule) => h('.actions', h('button', { name: 'remove', onclick: () => remove(rule) }, 'Remove'))],
    ], rules) : empty('The store blocks no indexer.')),
  };
});
