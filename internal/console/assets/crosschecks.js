// What comparing indexers' answers has found, with the answers side by side.

import { poll } from './api.js';
import { fill, h, refill } from './dom.js';
import * as format from './format.js';
import { indexerLink, link, verdictPill, verdicts } from './parts.js';
import { card, empty, facts, heading, notice, pill, tile } from './widgets.js';

const limit = 20;

const meanings = {
  outvoted: 'A majority gave another answer to the same query at the same block. Whoever is outvoted is a last resort on this deployment, until later audits clear it.',
  disputed: 'Indexers gave different answers to the same query at the same block, and no majority settles it. Nobody is blamed, and clients may get either answer.',
  not_deterministic: 'Honest indexers can differ on this deployment: the cause is likely in the subgraph. Nobody is blamed, and it is left alone.',
};

const noAudits = 'Audits are off, since cross_check.budget_share is 0, so no difference is settled.';

// summary is the overview's line.
export function summary(checks) {
  const found = Object.entries(verdicts).filter(([verdict]) => checks.verdicts[verdict])
    .map(([verdict, { tone, label, phrase }]) => pill(tone, `${format.counted(checks.verdicts[verdict], 'deployment')} ${phrase ?? label}`));
  return h('section.card.summary', h('a.name', { href: '#/cross-checks' }, 'Cross-checks'),
    found.length ? found : pill('muted', checks.budget_share ? 'no findings' : 'audits are off'),
    h('span.muted', `${format.count(checks.compared)} compared · ${format.count(checks.differed)} differed · ${format.counted(checks.audits, 'audit')}`));
}

const tiles = (checks) => [
  tile('Compared', format.count(checks.compared), 'queries with several answers'),
  tile('Differed', format.count(checks.differed), 'a block apart is enough to differ'),
  tile('Audits', format.count(checks.audits), 'asked again, at one block'),
  tile('Spent on audits', format.usd(checks.fees_usd), `budget: ${+(100 * checks.budget_share).toPrecision(3)}% of all fees`),
];

// contrast returns each text with a mark on what lies between the start and the end that all share.
function contrast(texts) {
  const all = texts.map((text) => [...text]);
  const shortest = Math.min(...all.map((letters) => letters.length));
  const shared = (at) => all.every((letters) => letters.at(at) === all[0].at(at));
  let [start, end] = [0, 0];
  while (start < shortest && shared(start)) start++;
  while (start + end < shortest && shared(-1 - end)) end++;
  return all.map((letters) => {
    const [before, within, after] = [[0, start], [start, letters.length - end], [letters.length - end]].map((range) => letters.slice(...range).join(''));
    return [before, within && h('mark', within), after];
  });
}

function sides({ sides: unsorted }) {
  const all = unsorted.toSorted((a, b) => a.blamed - b.blamed || b.indexers.length - a.indexers.length);
  const values = contrast(all.map((side) => format.indent(side.value)));
  const decided = all.some((side) => side.blamed);
  return h('.sides', all.map((side, i) => {
    const [tone, role] = side.blamed ? ['unhealthy', 'outvoted'] : decided && i === 0 ? ['active', 'majority'] : ['muted', 'not blamed'];
    return h('.side', { 'data-tone': tone },
      h('.top', h('span.name', format.counted(side.indexers.length, 'indexer')), pill(tone, role)),
      side.value ? h('pre', { tabindex: 0 }, values[i]) : h('p.absent', 'Its answer has nothing here.'),
      h('.voters', side.indexers.map((indexer) => indexerLink(indexer.id, indexer.name, indexer.url))));
  }));
}

const findingCard = (finding) => h('section.card.finding',
  h('.top', h('h2', 'Deployment ', link('deployments', finding.deployment)), verdictPill(finding.verdict)),
  h('p', meanings[finding.verdict]),
  facts([
    ['Found', h('span', { title: new Date(finding.since).toLocaleString() }, `${format.age(finding.since)} ago`)],
    ['At block', format.count(finding.block)],
    ['First difference', h('span.id', finding.path || 'the whole answer')],
    ['Evidence, for gateway dispute', finding.evidence && h('span.id', finding.evidence)],
  ]),
  sides(finding));

export function crossChecks({ id, params, signal }) {
  const [figures, list] = [h('.tiles'), h('.below')];
  const skip = Math.max(0, parseInt(params.get('skip'), 10) || 0);
  const turn = (text, to) => h('a.button', { href: `#/cross-checks?skip=${Math.max(0, to)}` }, text);
  poll({
    path: () => `console/cross-checks?${new URLSearchParams({ limit, skip, search: id ?? '' })}`, seconds: 3, signal,
    show(checks) {
      const { items, total } = checks.findings;
      const none = checks.budget_share ? `No audit has a finding${id ? ' on this deployment' : ''}.` : noAudits;
      const turns = [id && turn('All findings', 0), skip > 0 && turn('Previous', skip - limit), skip + limit < total && turn('Next', skip + limit)];
      refill(figures, tiles(checks));
      refill(list, items.map(findingCard), !total && card(null, empty(none)), turns.some(Boolean) && h('.actions', turns));
    },
    fail: (error) => fill(list, notice(error.message)),
  });
  return [heading('Cross-checks', 'Answers to one query are compared. A difference counts only once an audit confirms it.'), figures, list];
}
