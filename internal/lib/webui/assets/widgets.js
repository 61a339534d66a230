// The pieces that pages are made of. Their looks are in base.css.

import { fill, h } from './dom.js';

export const pill = (tone, text = tone) => h('span.pill', { 'data-tone': tone }, text);

export const heading = (title, note, ...aside) => h('.heading', h('', h('h1', title), note && h('p.muted', note)), aside);

export const card = (title, ...content) => h('section.card', title && h('h2', title), content);

export const tile = (label, value, note) => h('.card.tile', h('span.muted', label), h('strong', value), h('span.sub', note));

export const notice = (text) => h('p.notice', { role: 'alert' }, text);

export const empty = (text) => h('p.empty', text);

// table takes columns of [title, cell]. On a narrow screen each row becomes a card.
export function table(columns, rows) {
  return h('table',
    h('thead', h('tr', columns.map(([title]) => h('th', { scope: 'col' }, title)))),
    h('tbody', rows.map((row) => h('tr', columns.map(([title, cell]) => h('td', { 'data-title': title }, cell(row)))))));
}

export const facts = (entries) =>
  h('dl.facts', entries.filter(([, value]) => value).map(([term, value]) => h('', h('dt', term), h('dd', value))));

export const field = (label, control) => h('label.field', h('span', label), control);

// choice is a row of buttons of which one is pressed. Its press(option) changes which.
export function choice(label, options, chosen, choose) {
  const group = h('.choice', { role: 'group', 'aria-label': label });
  const press = (value) => options.forEach((option, i) => group.children[i].setAttribute('aria-pressed', option === value));
  fill(group, options.map((option) => h('button', { type: 'button', value: option, onclick: () => { press(option); choose(option); } }, option)));
  press(chosen);
  return Object.assign(group, { press });
}

// copyButton copies an element's text. A page without TLS has no clipboard API, but can copy a selection.
export function copyButton(element) {
  const button = h('button', {
    type: 'button', name: 'copy',
    async onclick() {
      getSelection().selectAllChildren(element);
      const copied = await navigator.clipboard?.writeText(element.textContent).then(() => true, () => false) || document.execCommand('copy');
      if (copied) getSelection().removeAllRanges();
      fill(button, copied ? 'Copied' : 'Press Ctrl+C');
    },
  }, 'Copy');
  return button;
}
