// Building elements. Every string becomes a text node, so nobody's note can turn into markup.

function fill(element, attributes, children) {
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element.addEventListener(key.slice(2), value);
    else if (value !== false && value != null) element.setAttribute(key, value === true ? "" : value);
  }
  element.append(...present(children));
  return element;
}

const present = (children) => [children].flat(Infinity).filter((child) => child || child === 0);

export const h = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function setChildren(element, ...children) {
  element.replaceChildren(...present(children));
}

export function setText(element, text) {
  if (element.textContent !== text) element.textContent = text;
}

const drawnFrom = new WeakMap();

/** Rebuild only when `facts` have changed, so that no button is replaced under a finger. */
export function redraw(element, facts, build) {
  const key = JSON.stringify(facts);
  if (drawnFrom.get(element) === key) return;
  drawnFrom.set(element, key);
  setChildren(element, build(facts));
}

export const button = (label, onclick, attributes = {}) =>
  h("button", { type: "button", onclick, ...attributes }, label);

export const field = (label, control, hint) =>
  h("label", { class: "field" }, h("span", {}, label), control, hint && h("small", {}, hint));

/** `options` are pairs of a value and its label. */
export const select = (attributes, options, chosen) =>
  h(
    "select",
    attributes,
    options.map(([value, label]) => h("option", { value, selected: value === chosen }, label)),
  );

export const card = (title, ...children) => h("section", { class: "card" }, h("h2", {}, title), children);

/** A row of buttons of which one is pressed. */
export function choices(label, options, chosen, onChoice) {
  const buttons = options.map(([value, text]) => {
    const choose = () => {
      for (const each of buttons) each.setAttribute("aria-pressed", each === made);
      onChoice(value);
    };
    const made = button(text, choose, { "aria-pressed": String(value === chosen) });
    return made;
  });
  return h("div", { class: "choices", role: "group", "aria-label": label }, buttons);
}
