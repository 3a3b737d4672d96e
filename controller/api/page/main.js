import { ask, follow } from "./api.js";
import { SAMPLES, drawChart } from "./chart.js";
import { arcKey, html, rate } from "./dom.js";
import { NetworkMap, dropping } from "./map.js";

const MOST_ROWS = 200;
const ANSWERS = ["admitted", "rejected", "unavailable"];
const byId = (id) => document.getElementById(id);
const [reserveForm, linkForm] = [byId("reserve"), byId("link")];
const state = { links: [], reservations: [], chosen: null, history: [], decisions: {}, rows: "" };

function say(id, words, trouble = false) {
  if (byId(id).textContent !== words) byId(id).textContent = words;
  byId(id).classList.toggle("trouble", trouble);
}

const pathOf = (r) => r.path.map((s, i) => (i ? ` –${r.labels[i - 1] ?? ""}→ ${s}` : s)).join("");
const boundOf = (r) => (r.delay_bound_ms === null ? (r.note ? "not proven" : "") : `${r.delay_bound_ms} ms`);
const cells = (...values) => values.map((value) => html("td", {}, value));
const chosenLink = () => state.links.find((k) => arcKey(k.src, k.dst) === linkForm.arc.value);

function reservationRow(r) {
  const button = (words, click, more) =>
    html("button", { id: `${words} ${r.id}`, "aria-label": `${words} ${r.src} to ${r.dst}, ${r.match}`, click, ...more }, words);
  const show = () => {
    state.chosen = r.id;
    draw();
  };
  const release = () => act("DELETE", `/v1/reservations/${encodeURIComponent(r.id)}`);
  const condition = html("span", { class: r.reason ? "trouble" : "" }, r.state + (r.reason ? `: ${r.reason}` : ""));
  const buttons = html("span", {}, button("Show", show, { "aria-pressed": r.id === state.chosen }), " ", button("Release", release));
  return html("tr", {}, ...cells(r.tenant ? `${r.src} (${r.tenant})` : r.src, r.dst, r.match, rate(r.rate_bps), r.class, condition, boundOf(r), pathOf(r), buttons));
}

function drawReservations() {
  const shown = state.reservations.slice(-MOST_ROWS);
  const rows = JSON.stringify([shown, state.chosen]);
  if (rows === state.rows) return;
  state.rows = rows;
  const focused = document.activeElement.id; // a redraw must not lose the keyboard's place
  byId("reservations").replaceChildren(...shown.map(reservationRow));
  byId(focused)?.focus();
  const hidden = state.reservations.length - shown.length;
  say("more", hidden ? `and ${hidden} more` : shown.length ? "" : "There are no reservations.");
}

function linkRow(link) {
  const drops = dropping(link).map((q) => `${q.name} ${(100 * q.drop_rate).toFixed(1)}%`).join(", ");
  const carried = link.carried_bps === null ? "unknown" : rate(link.carried_bps);
  const rates = [rate(link.capacity_bps), rate(link.booked_bps), carried];
  return html("tr", {}, ...cells(`${link.src} → ${link.dst}`, String(link.area), link.status, ...rates, drops));
}

function draw() {
  map.draw(state.links, state.reservations.find((r) => r.id === state.chosen));
  drawReservations();
  byId("links").replaceChildren(...state.links.map(linkRow));
  say("cut", chosenLink()?.status === "down" ? "Restore" : "Cut");
  const byQueue = (value) => state.history.map(({ queues }) =>
    Object.fromEntries((queues.get(linkForm.arc.value) ?? []).map((q) => [q.name, value(q)])));
  drawChart(byId("queue-chart"), "Carried by each queue (Mbit/s)", byQueue((q) => q.carried_bps / 1e6));
  drawChart(byId("backlog-chart"), "Waiting in each queue (kB)", byQueue((q) => q.backlog_bytes / 1e3));
  drawChart(byId("admission-chart"), "Decisions in the whole network (a second)", state.history.map((h) => h.decisions));
}

async function refresh() {
  try {
    [state.links, state.reservations] = await Promise.all([ask("GET", "/v1/links"), ask("GET", "/v1/reservations")]);
    const { away } = state.links;
    say("health", away ? `The broker of area ${away} is unreachable: its links and reservations are not shown.` : "", true);
    draw();
  } catch {
    say("health", "This broker is not answering. The page shows old data.", true);
  }
}

async function poll() {
  await refresh();
  const busy = (link) => link.queues.filter((queue) => queue.name !== "control");
  const queues = new Map(state.links.map((link) => [arcKey(link.src, link.dst), busy(link)]));
  state.history = [...state.history, { queues, decisions: state.decisions }].slice(-SAMPLES);
  state.decisions = {};
  setTimeout(poll, 1000);
}

async function act(method, path, body) {
  const answer = await ask(method, path, body).catch(() => ({ reason: "The broker is not answering." }));
  if (answer.outcome === "admitted") state.chosen = answer.id;
  const done = answer.outcome === "admitted" ? `Admitted: ${pathOf(answer)}${answer.note ? `. Note: ${answer.note}` : ""}` : "Done.";
  say("answer", answer.reason ?? done, Boolean(answer.reason));
  await refresh();
}

function log(kind, words) {
  const trouble = !["admitted", "released", "started", "expired", "resized", "recovered", "up"].includes(kind);
  const time = new Date().toLocaleTimeString([], { hour12: false });
  byId("events").prepend(html("li", {}, `${time} `, html("b", { class: trouble ? "trouble" : "" }, kind), ` ${words}`));
  byId("events").children[MOST_ROWS]?.remove();
}

function onEvent(kind, news) {
  if (kind === "link") return log(news.status, `link ${news.ends.join(" – ")}`);
  if (ANSWERS.includes(kind)) state.decisions[kind] = (state.decisions[kind] ?? 0) + 1;
  log(kind, `${news.src} to ${news.dst}, ${rate(news.rate_bps)}: ${news.reason ?? news.path.join(", ")}`);
}

reserveForm.addEventListener("submit", (event) => {
  event.preventDefault();
  const form = Object.fromEntries(new FormData(reserveForm));
  act("POST", "/v1/reservations", {
    src: form.src,
    dst: form.dst,
    rate_bps: Math.round(form.rate * 1e6),
    class: form.class,
    match: form.match || null,
    max_delay_ms: form.delay ? Number(form.delay) : null,
    burst_bytes: form.burst ? Number(form.burst) : null,
    protect: Boolean(form.protect),
  });
});
linkForm.addEventListener("submit", (event) => {
  event.preventDefault();
  act("PATCH", "/v1/links", { ends: JSON.parse(linkForm.arc.value), up: chosenLink()?.status === "down" });
});
linkForm.arc.addEventListener("change", draw);

const topology = await ask("GET", "/v1/topology");
const map = new NetworkMap(byId("map"), topology, (arc) => {
  linkForm.arc.value = arc;
  draw();
});
say("network", topology.name);
for (const select of [reserveForm.src, reserveForm.dst]) {
  select.append(...topology.hosts.map((h) => html("option", { value: h.name }, `${h.name} on ${h.switch}`)));
}
reserveForm.dst.selectedIndex = topology.hosts.length - 1;
for (const { ends: [a, b] } of topology.links) {
  linkForm.arc.append(...[[a, b], [b, a]].map((arc) => html("option", { value: arcKey(...arc) }, arc.join(" → "))));
}
follow("/v1/events", onEvent);
poll();
