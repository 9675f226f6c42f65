// Builds and updates the document. Text from the server enters the document only as text nodes,
// never as markup.

const byId = id => document.getElementById(id);

/**
 * Sets a node's attributes and appends its children. The attribute `color` names a color of the
 * style sheet. Falsy children are left out.
 */
function fill(node, { color, ...attributes }, children) {
  Object.entries(attributes).forEach(([name, value]) => node.setAttribute(name, value));
  if (color) node.style.setProperty("--color", `var(--${color})`);
  node.append(...children.flat().filter(Boolean));
  return node;
}

const element = (tag, attributes, ...children) => fill(document.createElement(tag), attributes, children);
const shape = (tag, attributes, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const code = text => element("code", {}, text);
const note = (...text) => element("p", { class: "note" }, ...text);
const notice = (level, ...text) => element("p", { class: `notice ${level}` }, ...text);
const swatch = (color, text) => element("span", { class: "swatch", color }, text);
const legend = (...parts) =>
  element("div", { class: "note legend" }, parts.flat().filter(Boolean).map(part => element("span", {}, part)));

/**
 * Builds a name and its value, for a `dl` element. `level` is "warning" or "bad" for a value that
 * needs attention.
 */
const fact = (name, text, level = "") => element("div", {}, element("dt", {}, name),
  element("dd", { id: name.toLowerCase().replaceAll(" ", "-"), class: level }, text));
const facts = (...list) => element("dl", { class: "facts" }, ...list);

/** Builds a stacked bar. Each part is a pair of its share of the whole bar and its color. */
const bar = (...parts) => element("div", { class: "bar" },
  parts.map(([share, color]) => element("div", { style: `width: ${100 * Math.min(share || 0, 1)}%`, color })));

const table = (headings, rows) => element("table", {},
  element("thead", {}, element("tr", {}, headings.map(heading => element("th", {}, heading)))),
  element("tbody", {}, rows.map(cells => element("tr", {}, cells.map(cell => element("td", {}, cell))))));

/**
 * Makes the children of `parent` equal to `wanted`, and leaves alone each node that is already
 * right. That preserves the focus and any selection, and keeps a screen reader from announcing the
 * same text again.
 */
function update(parent, wanted) {
  const nodes = [...element("div", {}, wanted).childNodes];
  [...parent.childNodes].slice(nodes.length).forEach(node => node.remove());
  nodes.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.nodeName !== node.nodeName) old.replaceWith(node);
    else if (old.nodeType === Node.TEXT_NODE) old.data === node.data || (old.data = node.data);
    else {
      copyAttributes(node, old);
      update(old, [...node.childNodes]);
    }
  });
}

function copyAttributes(from, to) {
  // Leave `open` alone, because only the user opens or closes a `details` element.
  to.getAttributeNames().filter(name => name !== "open" && !from.hasAttribute(name)).forEach(name => to.removeAttribute(name));
  for (const { name, value } of from.attributes) {
    if (to.getAttribute(name) !== value) to.setAttribute(name, value);
  }
}

/**
 * Shows `content` in a card, or hides the card if there is no content. A card is not updated while
 * some of its text is selected, because its rows would change places under the selection.
 */
function showCard(id, content) {
  const card = byId(id), selection = getSelection();
  const isSelected = !selection.isCollapsed && selection.containsNode(card, true) && !card.hidden;
  card.classList.toggle("paused", isSelected);
  if (isSelected) return;
  card.hidden = !content;
  update(card.lastElementChild, content ?? []);
}
