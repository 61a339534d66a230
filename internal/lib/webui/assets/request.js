// The HTTP request that a playground's draft stands for.

export function parseJSON(text) {
  try {
    return JSON.parse(text);
  } catch {
    return undefined;
  }
}

// routeOf takes a subgraph's id, a deployment's id, a name, or a path below /api/.
function routeOf(target) {
  const path = target.split('/').filter(Boolean).map(encodeURIComponent).join('/');
  if (/^(api\/)?(subgraphs|deployments)\/(id|name)\//.test(path)) return path.replace(/^api\//, '');
  if (/^(Qm\w{44}|0x[0-9a-f]{64})$/i.test(path)) return `deployments/id/${path}`;
  return `subgraphs/${/^[1-9A-HJ-NP-Za-km-z]{40,44}$/.test(path) ? 'id' : 'name'}/${path}`;
}

export function endpointOf({ url, target }) {
  if (!/^https?:\/\//i.test(url.trim()) || !URL.canParse(url.trim())) throw new Error('The public URL must be an http:// or https:// address.');
  if (!target.trim()) throw new Error('Name a subgraph or a deployment.');
  const base = new URL(url.trim());
  return `${base.origin}${base.pathname.replace(/\/+$/, '')}/api/${routeOf(target.trim())}`;
}

// variablesProblem returns what is wrong with the text of variables, or ''.
export function variablesProblem(text) {
  try {
    const value = JSON.parse(text.trim() || '{}');
    return value && typeof value === 'object' && !Array.isArray(value) ? '' : 'The variables must be a JSON object.';
  } catch (error) {
    return `The variables are not JSON: ${error.message}`;
  }
}

// bodyOf passes the variables on as they were typed: parsing would round large numbers.
export function bodyOf({ query, variables = '' }) {
  const problem = variablesProblem(variables);
  if (problem) throw new Error(problem);
  return `{"query":${JSON.stringify(query)}${variables.trim() && `,"variables":${variables.trim()}`}}`;
}

const quote = (text) => `'${text.replaceAll("'", "'\\''")}'`;

// curl returns a command for a POSIX shell. It takes the key from $API_KEY, so it is safe to share.
export function curl(draft, headers = {}) {
  return [
    `curl --globoff ${quote(endpointOf(draft))}`,
    '-H "authorization: Bearer $API_KEY"',
    ...Object.entries({ 'content-type': 'application/json', ...headers }).map(([name, value]) => `-H ${quote(`${name}: ${value}`)}`),
    `--data-raw ${quote(bodyOf(draft))}`,
  ].join(' \\\n  ');
}
