// Every piece of text reaches the page through these, and so only ever as text.

export const $ = (selector, within = document) => within.querySelector(selector);

export function element(tag, className = "", ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

export function show(target, text, className) {
  if (target.textContent !== text) target.textContent = text;
  if (className !== undefined && target.className !== className) target.className = className;
}

export const cells = (tag, count) => Array.from({ length: count }, () => element(tag));

// Each value is a text, or a text and its class.
export function fill(row, values) {
  values.forEach((value, at) => {
    const [text, className] = Array.isArray(value) ? value : [value, ""];
    show(row.children[at], text, className);
  });
}

// Rows are reused, so that an update costs little and does not swallow a click.
export function list(parent, items, create, update) {
  while (parent.children.length > items.length) parent.lastChild.remove();
  items.forEach((item, at) => update(parent.children[at] ?? parent.appendChild(create()), item));
}

// Runs `draw` once before the next frame, however often it is asked for.
export function painter(draw) {
  let asked = false;
  return () => {
    if (asked) return;
    asked = true;
    requestAnimationFrame(() => {
      asked = false;
      draw();
    });
  };
}

// Runs `work` at once, and then no more than once in `ms`. The last request is never lost.
export function throttled(work, ms) {
  let busy = false;
  let again = false;
  return async function ask() {
    again = busy;
    if (busy) return;
    busy = true;
    try {
      await work();
    } finally {
      setTimeout(() => {
        busy = false;
        if (again) ask();
      }, ms);
    }
  };
}
