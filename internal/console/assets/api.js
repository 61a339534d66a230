// The private port's JSON, and polling for it.

export async function request(path, options) {
  const response = await fetch(path, options);
  const body = await response.json().catch(() => ({}));
  if (!response.ok) throw Object.assign(new Error(body.error ?? `the gateway answered ${response.status}`), { status: response.status });
  return body;
}

export const put = (path, body) => request(path, { method: 'PUT', body: JSON.stringify(body) });

export const sleep = (ms) => new Promise((resolve) => setTimeout(resolve, ms));

// poll shows path() now and then every few seconds while the tab is visible, until
// signal aborts. A slow answer, as about a huge network, is asked for less often.
// It returns a function that polls at once.
export function poll({ path, seconds, signal, show, fail, get = request }) {
  let timer;
  let turn = 0;
  async function load() {
    const mine = ++turn;
    const current = () => mine === turn && !signal?.aborted;
    const started = performance.now();
    clearTimeout(timer);
    try {
      const body = await get(path(), { signal });
      if (current()) show(body);
    } catch (error) {
      if (current()) fail?.(error);
    }
    if (current()) wait(Math.max(seconds * 1000, Math.min(20 * (performance.now() - started), 30_000)));
  }
  function wait(ms) {
    timer = setTimeout(() => (document.hidden ? wait(1000) : load()), ms);
  }
  signal?.addEventListener('abort', () => clearTimeout(timer));
  load();
  return load;
}

// What the pages share: the last /console/live, and /dev/state under `gateway dev`.
export const gateway = { live: null, dev: null };
