// Elements are built here, and strings become text nodes. Nothing on this page parses markup.

function build(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (value !== false && value !== "" && value !== null) node.setAttribute(name, value);
  }
  node.append(...children.flat(2).filter(Boolean));
  return node;
}

export function html(tag, attributes = {}, ...children) {
  return build(document.createElement(tag), attributes, children);
}

export function svg(tag, attributes = {}, ...children) {
  return build(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);
}

const sameShell = (old, node) => old instanceof HTMLElement && old.cloneNode().isEqualNode(node.cloneNode());

// Only what differs is touched, so that selected text, focus and scrolling survive an update.
export function fill(parent, ...children) {
  const fresh = children.flat().filter(Boolean);
  fresh.forEach((node, index) => {
    const old = parent.childNodes[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (sameShell(old, node)) fill(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  while (parent.childNodes.length > fresh.length) parent.lastChild.remove();
}

// A bar from one share of its track to another. The policy forbids style attributes, but not this.
export function placed(className, from, to) {
  const node = html("span", { class: className });
  node.style.left = `${(100 * from).toFixed(1)}%`;
  node.style.width = `${(100 * (to - from)).toFixed(1)}%`;
  return node;
}

export function notes(lines) {
  return lines.map((line) => html("p", { class: "note" }, line));
}
