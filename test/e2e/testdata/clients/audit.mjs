// The GraphQL-over-HTTP audit: MUST and SHOULD checks have to pass.
import assert from 'node:assert/strict';
import { serverAudits } from 'graphql-http';

const fetchFn = (url, init) => {
  const headers = new Headers(init?.headers);
  headers.set('authorization', `Bearer ${process.env.API_KEY}`);
  return fetch(url, { ...init, headers });
};

const tally = {};
const failed = [];
for (const audit of serverAudits({ url: process.env.QUERY_URL, fetchFn })) {
  const result = await audit.fn();
  const level = (tally[result.name.split(' ')[0]] ??= { passed: 0, of: 0 });
  level.of++;
  if (result.status === 'ok') {
    level.passed++;
  } else if (!result.name.startsWith('MAY')) {
    failed.push(result.id);
    console.log(`${result.id} ${result.name}: ${result.reason}`);
  }
}
console.log(JSON.stringify(tally));
assert.ok(tally.MUST.passed > 0);
assert.deepEqual(failed, []);
