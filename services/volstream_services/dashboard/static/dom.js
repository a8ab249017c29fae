// Everything from the topics reaches the page through `textContent` or an attribute, and never as markup.

export const find = (selector) => document.querySelector(selector);

export function write(element, text, className) {
  if (element.textContent !== text) element.textContent = text;
  if (className !== undefined && element.className !== className) element.className = className;
}

/** Gives `parent` one child for each item. Children are kept by key, and so are their focus and clicks. */
export function sync(parent, tag, items, fill, key = (_, at) => at) {
  const before = parent.childrenByKey ?? new Map();
  const keys = items.map(key);
  parent.childrenByKey = new Map(keys.map((each) => [each, before.get(each) ?? document.createElement(tag)]));
  for (const [each, child] of before) if (!parent.childrenByKey.has(each)) child.remove();
  items.forEach((item, at) => {
    const child = parent.childrenByKey.get(keys[at]);
    fill(child, item, at);
    if (parent.children[at] !== child) parent.insertBefore(child, parent.children[at] ?? null);
  });
}

/** Lines are [text, class]. */
export function lines(parent, tag, items) {
  sync(parent, tag, items, (child, [text, className = ""]) => write(child, text, className));
}

/** Figures are [name, text, class]. */
export function figures(list, items) {
  sync(list, "div", items, (child, [name, text, className = ""]) => {
    if (!child.firstChild) child.append(document.createElement("dt"), document.createElement("dd"));
    write(child.firstChild, name);
    write(child.lastChild, text, className);
  });
}

/** Rows are {key, cells, current, hint, choose}. Enter chooses one, and the arrows its neighbours. */
export function rows(body, items) {
  const fill = (row, { cells, current, hint = "", choose }) => {
    lines(row, "td", cells);
    row.setAttribute("aria-current", current);
    Object.assign(row, { tabIndex: 0, title: hint, onclick: choose, onkeydown: onKey });
  };
  sync(body, "tr", items, fill, (item) => item.key);
}

function onKey(event) {
  const row = event.currentTarget;
  const next = { Enter: row, ArrowDown: row.nextSibling, ArrowUp: row.previousSibling }[event.key];
  if (!next) return;
  event.preventDefault();
  next.focus();
  next.click();
}

/** Options are {key, text, current, choose}. */
export function options(select, items) {
  sync(select, "option", items, (option, { text }) => write(option, text), (item) => item.key);
  const current = items.findIndex((item) => item.current);
  if (select.selectedIndex !== current) select.selectedIndex = current;
  select.onchange = () => items[select.selectedIndex].choose();
}

/** A button that stays down. */
export function toggle(button, changed) {
  const isDown = () => button.getAttribute("aria-pressed") === "true";
  button.onclick = () => {
    button.setAttribute("aria-pressed", !isDown());
    changed();
  };
  return isDown;
}
