// The chosen link with its charts and its Cut button, and the table of all links.

import { act } from "./api.js";
import { drawChart, nowS, recent } from "./chart.js";
import { arcKey, byId, html, onSubmit, rate, say } from "./dom.js";
import { dropping } from "./map.js";

const form = byId("link");

function row(link) {
  const drops = dropping(link).map((q) => `${q.name} ${(100 * q.drop_rate).toFixed(1)}%`).join(", ");
  const carried = link.carried_bps === null ? "unknown" : rate(link.carried_bps);
  const cells = [`${link.src} → ${link.dst}`, String(link.area), link.status, rate(link.capacity_bps), rate(link.booked_bps), carried, drops];
  return html("tr", {}, ...cells.map((value) => html("td", {}, value)));
}

export class Links {
  constructor(topology, changed) {
    Object.assign(this, { changed, all: [], history: [] });
    for (const { ends: [a, b] } of topology.links) {
      form.arc.append(...[[a, b], [b, a]].map((arc) => html("option", { value: arcKey(...arc) }, arc.join(" → "))));
    }
    byId("cut").disabled = !topology.links.length;
    form.arc.addEventListener("change", changed);
    onSubmit(form, ({ arc }) =>
      act("link-answer", () => "", "PATCH", "/v1/links", { ends: JSON.parse(arc), up: this.isDown }).then(changed));
  }

  get arc() {
    return form.arc.value;
  }

  get chosen() {
    return this.all.find((link) => arcKey(link.src, link.dst) === this.arc);
  }

  get isDown() {
    return this.chosen?.status === "down";
  }

  choose(arc) {
    form.arc.value = arc;
    this.changed();
  }

  update(links) {
    this.all = links;
    const queues = new Map(links.map((link) => [arcKey(link.src, link.dst), link.queues]));
    this.history = [...recent(this.history), { at: nowS(), queues }];
  }

  draw(moments) {
    byId("links").replaceChildren(...this.all.map(row));
    say("cut", this.isDown ? "Restore" : "Cut");
    const samples = this.history.map(({ at, queues }) => ({ at, queues: queues.get(this.arc) ?? [] }));
    const used = samples.flatMap(({ queues }) => queues.filter((q) => q.carried_bps && q.name !== "control"));
    const byQueue = (valueOf) => [...new Set(used.map((q) => q.name))].map((name) => ({
      name,
      points: samples.map(({ at, queues }) => {
        const queue = queues.find((q) => q.name === name);
        return { at, value: queue ? valueOf(queue) : 0 };
      }),
    }));
    const link = this.chosen;
    const subject = link ? `link ${link.src} → ${link.dst}, ${rate(link.capacity_bps)}` : "no link";
    const least = (link?.capacity_bps ?? 1e6) / 1e6;
    drawChart(byId("queue-chart"), { title: "Carried (Mbit/s)", subject, moments, least, series: byQueue((q) => q.carried_bps / 1e6) });
    drawChart(byId("backlog-chart"), { title: "Queued (kB)", subject, moments, series: byQueue((q) => q.backlog_bytes / 1e3) });
  }
}
