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

export const byId = (id) => document.getElementById(id);

export const remPx = () => parseFloat(getComputedStyle(document.documentElement).fontSize);

export const styled = (kind, words) => html("span", { class: kind }, words);

export const button = (words, subject, click) =>
  html("button", { "aria-label": `${words} ${subject}`, click }, words);

export function say(id, words, trouble = false) {
  if (byId(id).textContent !== words) byId(id).textContent = words;
  byId(id).classList.toggle("trouble", trouble);
}

export function onSubmit(form, handle) {
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    handle(Object.fromEntries(new FormData(form)), event.submitter?.name);
  });
}

export function offerHosts(form, hosts) {
  for (const select of [form.src, form.dst]) {
    select.append(...hosts.map((h) => html("option", { value: h.name }, `${h.name} on ${h.switch}`)));
  }
  form.dst.selectedIndex = hosts.length - 1;
}

// A row's buttons outlive its figures, so that a redraw loses neither a click nor the keyboard's place.
// The first button of each row chooses its item.
export function fillTable(body, items, chosenId, cellsOf, buttonsOf) {
  const old = new Map([...body.rows].map((row) => [row.dataset.id, row]));
  for (const item of items) {
    const row = old.get(item.id) ??
      body.appendChild(html("tr", { "data-id": item.id }, html("td", {}, ...buttonsOf(item))));
    old.delete(item.id);
    while (row.cells.length > 1) row.deleteCell(0);
    row.prepend(...cellsOf(item).map((value) => html("td", {}, value)));
    row.querySelector("button").setAttribute("aria-pressed", item.id === chosenId);
  }
  for (const row of old.values()) row.remove();
}

export const arcKey = (src, dst) => JSON.stringify([src, dst]);

export const short = (value) => String(Number(value.toPrecision(3)));

export function rate(bps) {
  const [size, prefix] = [[1e9, "G"], [1e6, "M"], [1e3, "k"]].find(([n]) => bps >= n) ?? [1, ""];
  return `${short(bps / size)} ${prefix}bit/s`;
}
