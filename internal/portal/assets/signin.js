// Signing in with a browser's wallet (EIP-1193), found by EIP-6963 or as window.ethereum.

import { call } from './api.js';
import { fill, h } from './dom.js';
import { count, usd } from './format.js';
import { notice } from './widgets.js';

const declined = 4001; // EIP-1193's code

const announced = new Map();
let onWallet = () => {};
addEventListener('eip6963:announceProvider', ({ detail }) => {
  announced.set(detail.info.uuid, { name: detail.info.name, provider: detail.provider });
  onWallet();
});
dispatchEvent(new Event('eip6963:requestProvider'));

function wallets() {
  if (announced.size) return [...announced.values()];
  return window.ethereum ? [{ name: 'your wallet', provider: window.ethereum }] : [];
}

const hex = (text) => `0x${[...new TextEncoder().encode(text)].map((byte) => byte.toString(16).padStart(2, '0')).join('')}`;

async function signIn(provider) {
  const [address] = await provider.request({ method: 'eth_requestAccounts' });
  if (!address) throw new Error('The wallet shared no account. Unlock it and try again.');
  const chain = Number(await provider.request({ method: 'eth_chainId' }));
  const { message } = await call('POST', 'challenge', { address, chain_id: chain });
  const signature = await provider.request({ method: 'personal_sign', params: [hex(message), address] });
  return call('POST', 'session', { message, signature });
}

function offer({ open, limits }) {
  const figure = (value, label) => h('', h('strong', value), h('span.sub', label));
  return h('.offer',
    h('p.muted', open ? 'Every new account gets, for free' : 'Sign-up is by invitation. An invited account gets'),
    h('.numbers', figure(count(limits.monthly_queries), 'queries a month'), figure(limits.rate_limit_per_second, 'queries a second'),
      figure(usd(limits.monthly_cap_usd), 'of fees covered')));
}

export async function signInPage(signedIn, why) {
  const plan = await call('GET', 'plan');
  const problem = h('.outcome', why && notice(why));
  const buttons = h('fieldset.wallets');

  async function attempt(provider) {
    buttons.disabled = true;
    fill(problem, h('p.muted', { role: 'status' }, 'Waiting for your wallet…'));
    try {
      signedIn(await signIn(provider));
    } catch (error) {
      fill(problem, notice(error.code === declined ? 'You declined in your wallet, so you are not signed in.' : error.message));
    }
    buttons.disabled = false;
  }

  if (new URL(plan.url).origin === location.origin) {
    onWallet = () => fill(buttons, wallets().length
      ? wallets().map(({ name, provider }) => h('button.primary', { name: 'sign-in', onclick: () => attempt(provider) }, `Sign in with ${name}`))
      : h('p.hint', h('b', 'No wallet was found in this browser. '),
        'Add one, such as MetaMask or Rabby, and reload. On a phone, open this page in your wallet’s own browser.'));
    onWallet();
  } else {
    fill(buttons, h('p.hint', 'You can sign in only at ', h('a', { href: plan.url }, plan.url)));
  }

  return h('section.card.welcome',
    h('img', { src: 'assets/icon.svg', alt: '', width: 48, height: 48 }),
    h('', h('h1', 'Query The Graph'), h('p.muted', 'Sign in to make API keys and follow their use.')),
    buttons, problem,
    h('p.sub', 'You sign a message: no transaction, no gas. Contract wallets, such as Safe, are not supported.'),
    offer(plan));
}
