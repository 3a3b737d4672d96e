// Elements are built from nodes and strings, never from markup, so a name is always text.

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  node.append(...children);
  return node;
}

export const html = (tag, attributes = {}, ...children) =>
  fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export const arcKey = (src, dst) => JSON.stringify([src, dst]);

export const short = (value) => String(Number(value.toPrecision(3)));

export function rate(bps) {
  const [size, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([n]) => bps >= n) ?? [1, ""];
  return `${short(bps / size)} ${prefix}bit/s`;
}
