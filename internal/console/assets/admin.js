// The frame of the pages that need the admin token.

import { gateway } from './api.js';
import { fill, h } from './dom.js';
import { forgetToken, token, tokenForm } from './token.js';
import { empty, heading, notice } from './widgets.js';

const gate = (title, ...content) => h('section.card.gate', h('h2', title), content);
const setting = (text) => h('code.id', text);

// adminPage returns a page. Its load(page) resolves to {tools, content}: what stands beside
// the heading and below it. It is called only with a token, and again by page.refresh().
export const adminPage = (title, note, load) => (page) => {
  const [tools, body] = [h('.actions'), h('.below', empty('Loading…'))];
  const locked = (why) => gate('This page needs the admin token', why && notice(why),
    h('p.muted', 'It is ', setting('admin_token'), ' in the gateway’s config. It is kept in this tab only, until you close it.'), tokenForm(page.redraw));

  function failed(error) {
    if (error.status === 401) {
      forgetToken();
      return locked('The gateway no longer takes the token that this tab had.');
    }
    return error.status !== 501 ? notice(error.message) : gate('This gateway has no store',
      h('p.muted', 'Keys, usage and blocks live in one. Add ', setting('"store": "embedded"'), ', or a PostgreSQL URL, to the config, and restart the gateway.'));
  }

  async function refresh() {
    const loaded = await load({ ...page, refresh }).catch((error) => ({ content: failed(error) }));
    fill(tools, token() && tokenForm(page.redraw), loaded.tools);
    fill(body, loaded.content);
  }

  if (!gateway.live.admin) {
    fill(body, gate('This gateway has no admin token',
      h('p.muted', 'Without one, this port changes nothing. Add ', setting('admin_token'), ' and ', setting('store'), ' to the config, and restart the gateway.')));
  } else if (!token()) fill(body, locked());
  else refresh();
  return [heading(title, note, tools), body];
};
