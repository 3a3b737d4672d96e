// The log of events, the moments that the charts mark, and the chart of decisions.

import { follow } from "./api.js";
import { WINDOW_S, drawChart, nowS, recent } from "./chart.js";
import { byId, html, rate } from "./dom.js";

const MOST_ROWS = 200;
const MOST_MOMENTS = 8; // more would hide the lines of a chart
const ANSWERS = ["admitted", "rejected", "unavailable"];
const ROUTINE = ["admitted", "released", "started", "expired", "resized", "recovered", "up"];
const MARKED = { admitted: "reserved", released: "released", expired: "expired", preempted: "pre-empted" };

export class Events {
  constructor() {
    Object.assign(this, { marked: [], seconds: new Map() });
    follow("/v1/events", (kind, news) => this.hear(kind, news));
  }

  get moments() {
    const moments = recent(this.marked);
    return moments.length > MOST_MOMENTS ? [] : moments;
  }

  mark(name) {
    this.marked = [...this.marked.slice(-MOST_MOMENTS), { at: nowS(), name }];
  }

  hear(kind, news) {
    if (kind === "link") {
      if (news.status === "down") this.mark("cut");
      return this.log(news.status, `link ${news.ends.join(" – ")}`);
    }
    if (MARKED[kind] && !news.dry_run) this.mark(MARKED[kind]);
    if (ANSWERS.includes(kind)) {
      const second = Math.floor(nowS());
      const counts = this.seconds.get(second) ?? {};
      this.seconds.set(second, { ...counts, [kind]: (counts[kind] ?? 0) + 1 });
    }
    this.log(kind, `${news.src} to ${news.dst}, ${rate(news.rate_bps)}: ${news.reason ?? news.path.join(", ")}`);
  }

  log(kind, words) {
    const time = new Date().toLocaleTimeString([], { hour12: false });
    byId("events").prepend(html("li", {}, `${time} `, html("b", { class: ROUTINE.includes(kind) ? "" : "trouble" }, kind), ` ${words}`));
    byId("events").children[MOST_ROWS]?.remove();
  }

  draw() {
    const first = Math.floor(nowS()) - WINDOW_S;
    for (const second of this.seconds.keys()) if (second < first) this.seconds.delete(second);
    const series = ANSWERS.map((name) => ({
      name,
      points: Array.from({ length: WINDOW_S }, (_, i) => ({ at: first + i, value: this.seconds.get(first + i)?.[name] ?? 0 })),
    })).filter(({ points }) => points.some(({ value }) => value));
    drawChart(byId("admission-chart"), { title: "Decisions a second", subject: "in the whole network", series, empty: "No requests" });
  }
}
