// Numbers, times and JSON, as the pages show them.

const whole = new Intl.NumberFormat('en', { maximumFractionDigits: 0 });
const brief = new Intl.NumberFormat('en', { notation: 'compact', maximumSignificantDigits: 3 });

export const count = (n) => whole.format(n);
export const compact = (n) => brief.format(n);
export const percent = (share) => `${+(100 * share).toFixed(1)}%`;
export const usd = (n) => `$${n >= 1 ? n.toLocaleString('en', { minimumFractionDigits: 2, maximumFractionDigits: 2 }) : compact(n)}`;
export const ms = (n) => (n >= 1000 ? `${compact(n / 1000)} s` : `${compact(n >= 10 ? Math.round(n) : +n.toFixed(1))} ms`);
export const words = (code) => code.replaceAll('_', ' ');
export const counted = (n, noun) => `${count(n)} ${noun}${n === 1 ? '' : 's'}`;
export const short = (id) => (id.length > 16 ? `${id.slice(0, 8)}…${id.slice(-4)}` : id);

export function grt(wei) {
  const n = Number(wei);
  return n > 0 && n < 1e6 ? `${count(n)} wei` : `${compact(n / 1e18)} GRT`;
}

export function bytes(n) {
  const power = Math.min(3, Math.floor(Math.log10(Math.max(n, 1)) / 3));
  return `${compact(n / 1000 ** power)} ${['B', 'kB', 'MB', 'GB'][power]}`;
}

export function duration(seconds) {
  for (const [unit, size] of [['d', 86400], ['h', 3600], ['min', 60]]) {
    if (seconds >= 2 * size) return `${count(Math.floor(seconds / size))} ${unit}`;
  }
  return `${Math.max(0, Math.floor(seconds))} s`;
}

let clockOffset = 0;

// setClock makes age go by the gateway's clock, which the browser's may be far from.
export function setClock(now) {
  clockOffset = Date.parse(now) - Date.now();
}

export const age = (time) => duration((Date.now() + clockOffset - Date.parse(time)) / 1000);

export const clock = (time, withSeconds) =>
  new Date(time).toLocaleTimeString([], { hour: '2-digit', minute: '2-digit', second: withSeconds ? '2-digit' : undefined, hourCycle: 'h23' });

export const day = (time) => new Date(time).toLocaleDateString('en', { dateStyle: 'medium', timeZone: 'UTC' });

// indent lays JSON out without parsing it, which would round large numbers.
export function indent(json) {
  let depth = 0;
  const line = () => `\n${'  '.repeat(Math.min(Math.max(depth, 0), 40))}`;
  return json.replace(/"(?:[^"\\]|\\.)*"?|\{\}|\[\]|[{}[\],:]|\s+/g, (token) => {
    if (token === '{' || token === '[') return depth++, token + line();
    if (token === '}' || token === ']') return depth--, line() + token;
    return { ',': `,${line()}`, ':': ': ' }[token] ?? token.trim();
  });
}
