// Calls to the portal's API, and what the pages share.

// draft is the playground's. It gets each new secret, and is never stored.
export const session = { account: null, draft: {}, onEnd() {} };

// call throws an Error with the reply's status and message.
export async function call(method, path, body) {
  const init = body ? { headers: { 'Content-Type': 'application/json' }, body: JSON.stringify(body) } : {};
  const response = await fetch(`api/${path}`, { method, ...init }).catch(() => {
    throw new Error('the gateway cannot be reached');
  });
  const reply = await response.json().catch(() => null);
  if (response.ok) return reply;
  if (response.status === 401 && session.account) session.onEnd('Your session has ended. Sign in again.');
  throw Object.assign(new Error(reply?.error ?? `the gateway answered with status ${response.status}`), { status: response.status });
}
