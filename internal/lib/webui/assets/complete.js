// What may be typed at a place in a query. It reads only the text before that place,
// which need not be valid, and knows nothing of the page.

import { typeName, typeText } from './schema.js';

const maxItems = 100;
const tokenPattern = /"""(?:\\"""|[^])*?(?:"""|$)|"(?:[^"\\\n]|\\.)*"?|#.*|\.\.\.|-?\d[\w.+-]*|[$@]?\w+|[^\s,]/g;
const isName = (token) => /^[_A-Za-z]/.test(token);
const condition = [{ name: 'if', type: { kind: 'NON_NULL', ofType: { name: 'Boolean' } } }];
const typenameField = { name: '__typename', type: { kind: 'NON_NULL', ofType: { name: 'String' } } };

const word = (label, detail = '') => ({ label, detail, insert: label });
const member = ({ name, type }, suffix = '') => ({ label: name, detail: typeText(type), insert: name + suffix });

// A scope is what an open bracket holds. Its take(token, before) may return a scope that
// the token opens, and offer(before) lists what may come next. before is the earlier
// tokens, the nearest first.

function documentScope(schema, variables) {
  let type;
  return {
    take(token, before) {
      if (token === '(') return variablesScope(schema, variables);
      if (token === '{') {
        const opened = selectionScope(schema, type === undefined ? schema.query : type);
        type = undefined;
        return opened;
      }
      if (before[0] === 'on' && before[2] === 'fragment') type = schema.types.get(token) ?? null;
      else if (type === undefined && isName(token)) type = ['query', 'subscription'].includes(token) ? schema[token] : null;
      return null;
    },
    offer(before) {
      if (before[0] === 'on') return typesOf(schema, ['OBJECT', 'INTERFACE', 'UNION']);
      return type === undefined ? ['query', 'fragment'].map((keyword) => word(keyword)) : [];
    },
  };
}

const typesOf = (schema, kinds) =>
  [...schema.types.values()].filter((type) => kinds.includes(type.kind) && !type.name.startsWith('__')).map((type) => word(type.name));

function variablesScope(schema, variables) {
  let inType = false;
  return {
    closer: ')',
    take(token) {
      if (token.startsWith('$')) variables.add(token);
      inType = token === ':' || (inType && token === '[');
      return token === '{' ? inputsScope(schema, [], '}') : null;
    },
    offer: () => (inType ? typesOf(schema, ['SCALAR', 'ENUM', 'INPUT_OBJECT']) : []),
  };
}

function selectionScope(schema, type) {
  let [inner, args] = [null, []];
  const atTypeCondition = (before) => before[0] === 'on' && before[1] === '...';
  return {
    closer: '}',
    take(token, before) {
      if (token === '{') return selectionScope(schema, inner);
      if (token === '(') return inputsScope(schema, args, ')');
      if (token === '...') inner = type;
      else if (token.startsWith('@')) args = condition;
      else if (atTypeCondition(before)) inner = schema.types.get(token);
      else if (isName(token)) {
        const field = type?.fields.find(({ name }) => name === token);
        [inner, args] = [schema.types.get(typeName(field?.type)), field?.args ?? []];
      }
      return null;
    },
    offer(before) {
      if (!type) return [];
      if (before[0] === '...') return [{ ...word('on'), insert: 'on ' }];
      if (atTypeCondition(before)) return [...type.possibleTypes, type].map(({ name }) => word(name));
      return [...type.fields, typenameField].map((field) => member(field));
    },
  };
}

// valueScope reads values of one type: an argument's, or those of a list.
function valueScope(schema, reference) {
  const type = schema.types.get(typeName(reference));
  return {
    closer: ']',
    take(token) {
      if (token === '{') return inputsScope(schema, type?.inputFields ?? [], '}');
      return token === '[' ? valueScope(schema, reference) : null;
    },
    offer: () => (typeName(reference) === 'Boolean' ? ['true', 'false'] : type?.enumValues.map(({ name }) => name) ?? [])
      .map((name) => word(name, typeName(reference))),
  };
}

// inputsScope reads arguments, or the fields of an input object.
function inputsScope(schema, inputs, closer) {
  const given = new Set();
  let value; // after a colon
  return {
    closer,
    take(token, before) {
      const awaited = value;
      value = token === ':' ? valueScope(schema, inputs.find(({ name }) => name === before[0])?.type) : null;
      if (!awaited) given.add(token);
      return awaited?.take(token);
    },
    offer: () => value?.offer() ?? inputs.filter(({ name }) => !given.has(name)).map((input) => member(input, ': ')),
  };
}

const isOpen = (token) => token.startsWith('#') || (token.startsWith('"') && !/^(?:"""[^]*"""|"(?:[^"\\]|\\.)*")$/.test(token));

// complete returns the items, each {label, detail, insert}, that may replace the text from
// `from` to `to`. Those that start with what is typed come before those that contain it.
export function complete(schema, text, offset) {
  const tokens = [...text.slice(0, offset).matchAll(tokenPattern)];
  const last = tokens.at(-1);
  const touching = last && last.index + last[0].length === offset ? last[0] : '';
  const typed = /^(?:\$|[_A-Za-z])/.test(touching) ? tokens.pop()[0] : '';
  const place = { from: offset - typed.length, to: offset + (typed ? /^\w*/.exec(text.slice(offset))[0].length : 0) };
  if (isOpen(touching) || /^[-\d@]/.test(touching)) return { ...place, items: [] };

  const variables = new Set();
  const scopes = [documentScope(schema, variables)];
  let before = [];
  for (const [token] of tokens.filter(([token]) => !token.startsWith('#'))) {
    if (token === scopes.at(-1).closer) scopes.pop();
    else scopes.push(...[scopes.at(-1).take(token, before)].filter(Boolean));
    before = [token, before[0], before[1]];
  }
  const offered = typed.startsWith('$') ? [...variables].map((name) => word(name)) : scopes.at(-1).offer(before);
  const at = (item) => item.label.toLowerCase().indexOf(typed.toLowerCase());
  const rank = (item) => (item.label === typed ? 0 : at(item) === 0 ? 1 : 2);
  return { ...place, items: offered.filter((item) => at(item) >= 0).sort((a, b) => rank(a) - rank(b)).slice(0, maxItems) };
}
