// A text area for code, with a list of completions at the caret.

import { fill, h } from './dom.js';

let editors = 0;

// editor returns the element around area. suggest(text, offset, asked) resolves to what
// complete.js returns, or to nothing; asked is true if the user pressed Ctrl+Space.
export function editor(area, suggest) {
  const list = h('ul.completions', {
    id: `completions-${++editors}`, role: 'listbox', 'aria-label': 'Completions', hidden: true,
    onmousedown: (event) => event.preventDefault(), // the text keeps the focus
  });
  let offer = null;
  let chosen = 0;
  let turn = 0;

  function close() {
    turn++;
    offer = null;
    list.hidden = true;
    area.removeAttribute('aria-activedescendant');
  }

  function choose(index) {
    chosen = (index + offer.items.length) % offer.items.length;
    [...list.children].forEach((item, i) => item.setAttribute('aria-selected', i === chosen));
    area.setAttribute('aria-activedescendant', list.children[chosen].id);
    list.children[chosen].scrollIntoView({ block: 'nearest' });
  }

  // Unlike setting the value, this can be undone.
  const type = (text) => document.execCommand('insertText', false, text);

  function accept(index) {
    const { from, to, items } = offer;
    const { label, insert } = items[index];
    const text = area.value[to] === ':' ? label : insert;
    area.setSelectionRange(from, to);
    type(text);
    close();
    if (text.endsWith(' ')) open(false);
  }

  async function open(asked) {
    const mine = ++turn;
    const found = await suggest(area.value, area.selectionStart, asked);
    if (mine !== turn) return;
    // A word that is already whole leaves Enter to start a new line.
    if (!found?.items.length || (!asked && found.items[0].label === area.value.slice(found.from, found.to))) {
      close();
      return;
    }
    offer = found;
    const lines = area.value.slice(0, found.from).split('\n');
    list.style.setProperty('--x', `calc(${lines.at(-1).length}ch - ${area.scrollLeft}px)`);
    list.style.setProperty('--y', `calc(${lines.length * 1.5}em - ${area.scrollTop}px)`);
    fill(list, found.items.map((item, i) =>
      h('li', { id: `${list.id}-${i}`, role: 'option', onclick: () => accept(i) }, h('span', item.label), h('span.muted', item.detail))));
    list.hidden = false;
    choose(0);
  }

  function newLine() {
    const line = area.value.slice(0, area.selectionStart).split('\n').at(-1);
    type(`\n${/^ */.exec(line)[0]}${/[{([]\s*$/.test(line) ? '  ' : ''}`);
  }

  function actionOf({ key, ctrlKey, metaKey, shiftKey, isComposing }) {
    if (ctrlKey && key === ' ') return () => open(true);
    if (ctrlKey || metaKey || shiftKey || isComposing) return null;
    if (!offer) return key === 'Enter' ? newLine : null;
    return {
      ArrowDown: () => choose(chosen + 1), ArrowUp: () => choose(chosen - 1), Enter: () => accept(chosen), Tab: () => accept(chosen), Escape: close,
    }[key];
  }

  area.setAttribute('aria-autocomplete', 'list');
  area.setAttribute('aria-controls', list.id);
  area.addEventListener('keydown', (event) => {
    const action = actionOf(event);
    if (action) {
      event.preventDefault();
      action();
    } else if (/^(Arrow|Page|Home|End|Enter)/.test(event.key)) close();
  });
  area.addEventListener('input', (event) => {
    const typing = event.inputType === 'insertText' || (offer && event.inputType === 'deleteContentBackward');
    close();
    if (typing && /[\w$(]/.test(area.value[area.selectionStart - 1] ?? '')) open(false);
  });
  for (const name of ['blur', 'mousedown', 'wheel']) area.addEventListener(name, close, { passive: true });
  return {
    element: h('.editor', area, list),
    ask() {
      area.focus();
      open(true);
    },
  };
}
