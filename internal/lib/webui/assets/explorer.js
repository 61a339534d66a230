// A schema to browse: one type at a time, and a search through them all.

import { fill, h } from './dom.js';
import { count, words } from './format.js';
import { typeName, typeText } from './schema.js';
import { empty } from './widgets.js';

const maxRows = 300;

export function explorer(schema) {
  const trail = [schema.query];
  const body = h('.members', { tabindex: -1 });
  const search = h('input', { type: 'search', placeholder: 'Search types and fields', 'aria-label': 'Search the schema', oninput: show });

  function go(step) {
    step();
    search.value = '';
    show();
    body.focus({ preventScroll: true });
  }

  function typeLink(reference) {
    const type = schema.types.get(typeName(reference));
    return type ? h('button.link', { type: 'button', onclick: () => go(() => trail.push(type)) }, typeText(reference)) : typeText(reference);
  }

  const about = ({ description }) => description && h('p.sub', String(description));
  const signature = (member) => [h('b', member.name), member.type && [': ', typeLink(member.type)], member.defaultValue && ` = ${member.defaultValue}`];
  const membersOf = (type) => [...type.fields, ...type.inputFields, ...type.enumValues];

  const memberRow = (member, owner) => h('.member', h('.id', owner && [typeLink(owner), '.'], signature(member)), about(member),
    member.args?.length > 0 && h('details', h('summary.sub', member.args.map(({ name }) => name).join(', ')),
      member.args.map((argument) => h('.argument', h('.id', signature(argument)), about(argument)))));
  const typeRow = (type) => h('.member', h('.id', typeLink(type)), about(type));

  // Rows are functions, so that only those shown are made.
  const some = (rows) => [rows.slice(0, maxRows).map((row) => row()), rows.length > maxRows && empty(`${count(rows.length - maxRows)} more: search for them.`)];

  function matches(text) {
    const has = ({ name }) => name.toLowerCase().includes(text);
    const types = [...schema.types.values()].filter(({ name }) => !name.startsWith('__'));
    const rows = [
      ...types.filter(has).map((type) => () => typeRow(type)),
      ...types.flatMap((type) => membersOf(type).filter(has).map((member) => () => memberRow(member, type))),
    ];
    return rows.length ? some(rows) : empty('Nothing in the schema has such a name.');
  }

  const page = (type) => [
    h('.top', h('h2', type.name, h('span.sub', words(String(type.kind).toLowerCase()))),
      trail.length > 1 && h('button.link', { type: 'button', name: 'back', onclick: () => go(() => trail.pop()) }, `← ${trail.at(-2).name}`)),
    about(type),
    some([...membersOf(type).map((member) => () => memberRow(member)), ...type.possibleTypes.map((other) => () => typeRow(other))]),
  ];

  function show() {
    const text = search.value.trim().toLowerCase();
    fill(body, text ? matches(text) : page(trail.at(-1))).scrollTop = 0;
  }

  show();
  return h('.explorer', search, body);
}
