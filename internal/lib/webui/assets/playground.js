// A GraphQL playground. It is a client of the public port like any other: the key goes
// there and nowhere else, and is kept only in the page's memory.
//
// playground(options) returns its element. The options:
//   url(), key()  the public port's base, and the key to start with
//   targets()     resolves to suggestions {label, path}; a path is an id, a name or a path below /api/
// and, if wanted:
//   draft         an object that keeps what is typed, from one playground to the next:
//                 url, key, target, query and variables. Those that it has are not asked for
//   fixedURL      true hides the URL's field
//   signal        aborts its requests
//   control       one more field, beside the target
//   headers()     more headers of a query
//   actions       more buttons, {name, label, suffix}, that post the query to the endpoint plus suffix
//   note          the text beside the buttons
//   present(reply, signal)  returns {answer, below}, to show a reply {response, text, body, tookMs, action}

import { complete } from './complete.js';
import { fill, h } from './dom.js';
import { editor } from './editor.js';
import { explorer } from './explorer.js';
import * as format from './format.js';
import { history } from './history.js';
import { bodyOf, curl, endpointOf, parseJSON, variablesProblem } from './request.js';
import { introspection, readSchema } from './schema.js';
import { choice, copyButton, empty, facts, field, notice, pill } from './widgets.js';

const maxShownAnswer = 200_000;
const maxShownError = 400;
const maxSchemas = 8;

// Introspection is a paid query, so its answers last as long as the page. By endpoint.
const schemas = new Map();

async function post(draft, body, { suffix = '', headers, signal } = {}) {
  const endpoint = endpointOf(draft);
  if (!/^[!-~]+$/.test(draft.key.trim())) throw new Error('Enter an API key.');
  const started = performance.now();
  const response = await fetch(endpoint + suffix, {
    method: 'POST', body, signal, credentials: 'omit',
    headers: { authorization: `Bearer ${draft.key.trim()}`, 'content-type': 'application/json', ...headers },
  }).catch(() => {
    throw new Error(`The browser could not reach the gateway's public port at ${new URL(endpoint).origin}.`);
  });
  const text = await response.text();
  return { response, text, body: parseJSON(text), tookMs: performance.now() - started };
}

const firstError = (body) => body?.errors?.[0]?.message && String(body.errors[0].message).slice(0, maxShownError);

function loadSchema(draft) {
  const endpoint = endpointOf(draft);
  if (!schemas.has(endpoint)) {
    if (schemas.size >= maxSchemas) schemas.delete(schemas.keys().next().value);
    const loading = post(draft, bodyOf({ query: introspection })).then(({ body }) => {
      if (!body?.data && firstError(body)) throw new Error(firstError(body));
      return readSchema(body?.data);
    });
    loading.catch(() => schemas.delete(endpoint));
    schemas.set(endpoint, loading);
  }
  return schemas.get(endpoint);
}

function hasSchema(draft) {
  try {
    return schemas.has(endpointOf(draft));
  } catch {
    return false; // the draft names no endpoint yet
  }
}

// answerView shows a reply, with more facts after its own.
export function answerView({ response, text, body, tookMs }, more = []) {
  const code = body?.errors?.[0]?.extensions?.code;
  const block = parseJSON(response.headers.get('graph-indexed'))?.number;
  const behind = response.headers.get('graph-seconds-behind');
  const shown = text.slice(0, maxShownAnswer);
  const outcome = response.headers.has('graph-indexer') ? pill(body?.errors ? 'syncing' : 'active', body?.errors ? 'answered with errors' : 'answered')
    : pill('offline', typeof code === 'string' ? code : `HTTP ${response.status}`);
  return [
    facts([
      ['Result', outcome], ['Round trip', format.ms(tookMs)],
      ['Block', block && h('.stack', format.count(block), behind && h('span.sub', `${format.duration(behind)} behind`))], ...more,
    ]),
    firstError(body) && notice(firstError(body)),
    h('pre', { tabindex: 0 }, body === undefined ? shown : format.indent(shown), shown !== text && '\n… the rest is not shown'),
  ];
}

function historyView(past, restore) {
  const entries = past.list();
  if (!entries.length) return empty('The queries that you run are kept here, in this browser, without their key.');
  const view = h('.explorer', h('.members', entries.map((entry) => h('button.member', { type: 'button', name: 'restore', onclick: () => restore(entry) },
    h('span.id', entry.query.replace(/\s+/g, ' ').slice(0, 200)),
    h('span.sub', `${new Date(entry.at).toLocaleString()} · ${format.short(entry.target.split('/').at(-1))}`)))),
  h('.actions', h('button', { type: 'button', name: 'forget', onclick() { past.clear(); fill(view, historyView(past, restore)); } }, 'Clear history')));
  return view;
}

function curlView(command) {
  const text = h('pre', { tabindex: 0 }, command);
  return [text, h('.actions', copyButton(text), h('span.sub', 'It holds no key: set API_KEY in your shell first.'))];
}

let playgrounds = 0;

export function playground(options) {
  const { draft = {}, headers = () => ({}), actions = [], present = (reply) => ({ answer: answerView(reply) }) } = options;
  Object.assign(draft, { url: options.url(), key: options.key() ?? '', target: '', query: '{\n  _meta { block { number } }\n}', variables: '', ...draft });
  const past = history();
  const suggestions = h('datalist', { id: `targets-${++playgrounds}` });
  const [pane, below, variablesNote] = [h('.pane'), h('.below'), h('span.sub.problem', { role: 'status' })];
  const answer = h('.pane', empty('Run a query to see its answer.'));
  let tab = 'Answer';
  let turn = 0;
  let running;

  const control = (tag, name, attributes) => Object.assign(h(tag, {
    name, spellcheck: 'false', autocomplete: 'off', autocapitalize: 'off', ...attributes,
    oninput(event) {
      draft[name] = event.target.value;
      fill(variablesNote, variablesProblem(draft.variables));
      if (tab === 'curl' || (tab === 'Schema' && ['url', 'target'].includes(name))) show(tab);
    },
  }), { value: draft[name] });
  const controls = {
    url: control('input', 'url', { type: 'url', required: true }),
    key: control('input', 'key', { type: 'password', required: true, pattern: '[ -~]+' }),
    target: control('input.id', 'target', { required: true, list: suggestions.id }),
    query: control('textarea', 'query', { rows: 12, required: true, wrap: 'off', 'aria-label': 'Query' }),
    variables: control('textarea', 'variables', { rows: 3, placeholder: '{}', wrap: 'off', 'aria-label': 'Variables' }),
  };

  function restore(entry) {
    for (const name of ['target', 'query', 'variables']) controls[name].value = draft[name] = entry[name];
    fill(variablesNote);
    controls.query.focus();
  }

  async function schemaView(wanted) {
    if (!wanted && !hasSchema(draft)) {
      return h('.empty', h('p', 'The schema is read with one query, which is billed like any other.'),
        h('button', { type: 'button', name: 'load-schema', onclick: () => show('Schema', true) }, 'Load the schema'));
    }
    fill(pane, empty('Reading the schema…'));
    return explorer(await loadSchema(draft));
  }

  const views = { Answer: () => answer, Schema: schemaView, History: () => historyView(past, restore), curl: () => curlView(curl(draft, headers())) };
  const tabs = choice('View', Object.keys(views), tab, (name) => show(name, true));

  // wanted is true if the user has just asked for this view, and so for what it costs.
  async function show(name, wanted) {
    const mine = ++turn;
    tabs.press(tab = name);
    const view = await Promise.resolve(wanted).then(views[name]).catch((error) => notice(error.message));
    if (mine === turn) fill(pane, view);
  }

  const queryEditor = editor(controls.query, async (text, offset, asked) => {
    if (!hasSchema(draft)) {
      if (!asked) return null;
      await show('Schema', true); // which also tells why, if it fails
    }
    const schema = hasSchema(draft) && await loadSchema(draft).catch(() => null);
    return schema ? complete(schema, text, offset) : null;
  });

  async function run(action) {
    running?.abort();
    running = new AbortController();
    const signal = AbortSignal.any([running.signal, options.signal].filter(Boolean));
    fill(answer, empty('Waiting for the gateway…'));
    fill(below);
    show('Answer');
    try {
      const body = bodyOf(draft);
      past.add(draft);
      const reply = await post(draft, body, { suffix: action?.suffix, headers: headers(), signal });
      const shown = present({ ...reply, action: action?.name }, signal);
      fill(answer, shown.answer);
      fill(below, shown.below);
    } catch (error) {
      if (!signal.aborted) fill(answer, notice(error.message));
    }
  }

  const form = h('form.card', {
    onsubmit(event) {
      event.preventDefault();
      run(actions.find(({ name }) => name === event.submitter?.name));
    },
    onkeydown: (event) => event.key === 'Enter' && (event.ctrlKey || event.metaKey) && form.requestSubmit(),
    onchange: (event) => tab === 'curl' && !(event.target.name in controls) && show(tab),
  },
  h(options.fixedURL ? '' : '.pair', !options.fixedURL && field('Public URL', controls.url), field('API key', controls.key)),
  h(options.control ? '.pair.target' : '', field('Subgraph id, deployment id or name', controls.target), options.control), suggestions,
  h('.field', h('span.top', 'Query', h('button.link', { type: 'button', name: 'complete', onclick: queryEditor.ask }, 'Complete (Ctrl+Space)')), queryEditor.element),
  h('.field', h('span', 'Variables'), editor(controls.variables, () => null).element, variablesNote),
  h('.actions', h('button.primary', { name: 'run', title: 'Ctrl+Enter' }, 'Run'), actions.map(({ name, label }) => h('button', { name }, label)),
    h('span.sub', options.note ?? 'Each run is billed, and so is reading a schema, once.')));

  // Suggestions are a convenience: any target can be typed without them.
  Promise.resolve().then(options.targets).catch(() => []).then((targets = []) => {
    fill(suggestions, targets.map(({ label, path }) => h('option', { value: path }, label)));
    if (!draft.target && targets.length) controls.target.value = draft.target = targets[0].path;
  });
  show(tab);
  return h('.playground', h('.columns', form, h('section.card.answer', tabs, pane)), below);
}
