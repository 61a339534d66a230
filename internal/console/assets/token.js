// The admin token. It is kept for this tab only, and sent to this port only.

import { gateway, request } from './api.js';
import { fill, h } from './dom.js';
import { field, notice } from './widgets.js';

const item = 'console.admin-token';

export const token = () => sessionStorage.getItem(item) ?? '';

const withToken = (init, secret = token()) => ({ ...init, headers: { ...init?.headers, ...(secret && { authorization: `Bearer ${secret}` }) } });

// authorized is fetch with the token, if there is one.
export const authorized = (path, init) => fetch(path, withToken(init));

// read is likewise, for JSON. It throws the gateway's error.
export const read = (path, init) => request(path, withToken(init));

export const forgetToken = () => sessionStorage.removeItem(item);

export const send = (method, path, body) => read(path, { method, headers: { 'content-type': 'application/json' }, body: body && JSON.stringify(body) });

// tokenForm asks for the token, or offers to forget it.
export function tokenForm(onChange) {
  if (!gateway.live.admin) return null;
  if (token()) return h('button', { type: 'button', name: 'forget-token', onclick() { forgetToken(); onChange(); } }, 'Forget the token');
  const input = h('input', { name: 'token', type: 'password', required: true, pattern: '[ -~]+', autocomplete: 'off' });
  const problem = h('');
  async function onsubmit(event) {
    event.preventDefault();
    const secret = input.value.trim();
    try {
      if (!(await request('console/live', withToken({}, secret))).admin.authorized) throw new Error('That is not this gateway’s admin_token.');
      sessionStorage.setItem(item, secret);
      onChange();
    } catch (error) {
      fill(problem, notice(error.message));
    }
  }
  return h('form.token', { onsubmit }, field('Admin token', input), h('button', { name: 'unlock' }, 'Unlock'), problem);
}
