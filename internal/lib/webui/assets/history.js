// The queries that this browser has run, newest first. No key is ever stored.

import { parseJSON } from './request.js';

const item = 'playground.history.v1';
const maxEntries = 30;
const maxEntryLength = 50_000;
const texts = ['target', 'query', 'variables'];

// history takes a function that returns the storage, since a browser may refuse even that.
export function history(storage = () => localStorage) {
  function attempt(use) {
    try {
      return use(storage());
    } catch {
      return null; // forbidden or full: the playground works without a history
    }
  }

  function list() {
    const stored = parseJSON(attempt((store) => store.getItem(item)));
    return Array.isArray(stored) ? stored.filter((entry) => texts.every((name) => typeof entry?.[name] === 'string')) : [];
  }

  function add({ target, query, variables, key }, at = Date.now()) {
    const entry = { target, query, variables, at };
    const all = texts.map((name) => entry[name]).join('\n');
    const holdsKey = key.trim() && all.toLowerCase().includes(key.trim().toLowerCase()); // pasted into the wrong field
    if (holdsKey || all.length > maxEntryLength) return;
    const others = list().filter((other) => texts.some((name) => other[name] !== entry[name]));
    attempt((store) => store.setItem(item, JSON.stringify([entry, ...others].slice(0, maxEntries))));
  }

  return { list, add, clear: () => attempt((store) => store.removeItem(item)) };
}
