// For every script in the repository. Run it with .ci/scripts.

import js from '@eslint/js';
import globals from 'globals';

const markup = ['innerHTML', 'outerHTML', 'insertAdjacentHTML', 'setHTMLUnsafe', 'createContextualFragment', 'srcdoc'];

export default [
  js.configs.recommended,
  {
    linterOptions: { reportUnusedDisableDirectives: 'error' },
    rules: {
      eqeqeq: ['error', 'always', { null: 'ignore' }],
      'no-eval': 'error',
      'no-implied-eval': 'error',
      'no-new-func': 'error',
      'no-var': 'error',
      'prefer-const': ['error', { destructuring: 'all', ignoreReadBeforeAssign: true }],
    },
  },
  { ignores: ['**/assets/**'], languageOptions: { globals: globals.node } },
  {
    files: ['**/assets/**/*.js'],
    languageOptions: { globals: globals.browser },
    rules: {
      'no-restricted-properties': ['error', ...markup.map((property) => ({ property, message: 'Text stays text: use dom.js.' }))],
      'no-restricted-imports': ['error', { patterns: [{ regex: '^(?!\\./)', message: 'Pages load nothing from elsewhere.' }] }],
      // These are globals of a browser, so no-undef would miss a variable that was never declared.
      'no-restricted-globals': ['error', 'name', 'status', 'event', 'top', 'open', 'close', 'length', 'origin', 'parent'],
    },
  },
];
