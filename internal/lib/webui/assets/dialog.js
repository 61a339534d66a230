// A modal form.

import { fill, h } from './dom.js';
import { notice } from './widgets.js';

// dialog closes once submit, which gets the form's data, has succeeded. Without one it only shows something.
export function dialog({ title, content, action, submit, danger }) {
  const problem = h('.outcome');
  const confirm = h(danger ? 'button.primary.danger' : 'button.primary', { name: 'confirm' }, action);

  async function onsubmit(event) {
    event.preventDefault();
    confirm.disabled = true;
    try {
      await submit?.(new FormData(event.target));
      dismiss();
    } catch (error) {
      fill(problem, notice(error.message)).scrollIntoView({ block: 'center' });
      confirm.disabled = false;
    }
  }

  // Closing gives the focus back, and removing takes a secret off the page.
  function dismiss() {
    box.close();
    box.remove();
  }

  const box = h('dialog', { 'aria-label': title, onclose: dismiss },
    h('form', { onsubmit }, h('h2', title), content, problem,
      h('.actions', submit && h('button', { type: 'button', onclick: dismiss }, 'Cancel'), confirm)));
  document.body.append(box);
  box.showModal();
}
