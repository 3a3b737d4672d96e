// Calls and floods in a lab: the form that starts them, their table, and the charts of the chosen one.

import { act, ask } from "./api.js";
import { LIMIT_STYLE, drawChart, nowS, recent } from "./chart.js";
import { button, byId, fillTable, html, offerHosts, onSubmit, rate, say, short, styled } from "./dom.js";

const NONE_YET = "No traffic is being sent. Start a flood and then a call between the same two hosts, and watch the call suffer.";
const MOST_SUGGESTED_BPS = 50e6;
const [BAD_LOSS, FAIR_MOS] = [0.01, 3.6];
const form = byId("send");

const nameOf = (flow) => `${flow.src} → ${flow.dst}, ${flow.to}`;
const kindOf = (flow) => flow.profile ?? "flood";

export class Flows {
  constructor(topology, profiles, reservations, changed) {
    Object.assign(this, { reservations, changed, all: [], chosenId: null, promises: [], offered: true });
    offerHosts(form, topology.hosts);
    form.profile.append(...profiles.map((p) => html("option", { value: p.name }, `${p.name}, ${rate(p.rate_bps)}`)));
    const widestBps = Math.max(1e6, ...topology.links.map((link) => link.capacity_bps));
    form.rate.value = short(Math.min(MOST_SUGGESTED_BPS, 1.25 * widestBps) / 1e6); // it fills any path
    onSubmit(form, (fields, kind) => this.start(fields, kind === "call"));
  }

  get chosen() {
    return this.all.find((flow) => flow.id === this.chosenId) ?? this.all.at(-1);
  }

  get busyHosts() {
    return this.all.filter((flow) => flow.running).flatMap((flow) => [flow.src, flow.dst]);
  }

  // Outside a lab, and for a tenant, the broker's reason takes the place of the controls.
  async refresh() {
    if (!this.offered) return;
    const reply = await ask("GET", "/v1/flows");
    this.offered = ![403, 501].includes(reply.status);
    form.hidden = !this.offered;
    for (const part of document.querySelectorAll(".of-flows")) part.hidden = !this.offered;
    say("no-traffic", reply.ok ? "" : `The page cannot send traffic: ${reply.body.reason}.`);
    const now = nowS();
    this.all = reply.ok ? reply.body.map((flow) => ({ ...flow, began: now - flow.elapsed_s })) : [];
  }

  // A bound changes with the path, so the chart needs the one that held at each time.
  notePromises() {
    const byFlow = new Map(this.all.map((flow) => [flow.id, flow.running ? this.reservations.covering(flow) : null]));
    this.promises = [...recent(this.promises), { at: nowS(), byFlow }];
  }

  async start({ src, dst, duration, profile, rate }, isCall) {
    const traffic = isCall ? { profile } : { rate_bps: Math.round(rate * 1e6) };
    const flow = await act("sent", () => "", "POST", "/v1/flows", { src, dst, duration_s: Number(duration), ...traffic });
    if (flow && (isCall || !this.chosen?.profile || !this.chosen.running)) this.chosenId = flow.id;
    else this.chosenId = this.chosen?.id; // the charts stay on the call that a flood disturbs
    this.changed();
  }

  cells(flow) {
    const last = flow.running ? flow.samples.at(-1) : null;
    const reservation = this.reservations.covering(flow);
    const figure = (value, words, kind = "") => (last && value !== null ? styled(kind, words(value)) : "");
    const left = flow.running ? `${Math.max(0, Math.round(flow.duration_s - flow.elapsed_s))} s` : "ended";
    return [
      nameOf(flow),
      `${kindOf(flow)}, ${rate(flow.rate_bps)}`,
      figure(last?.rate_bps, rate),
      figure(last?.loss, (loss) => `${Math.round(100 * loss)}%`, last?.loss >= BAD_LOSS ? "trouble" : ""),
      figure(last?.mean_delay_ms, (ms) => `${ms.toFixed(ms < 10 ? 1 : 0)} ms`),
      figure(last?.mos, (mos) => mos.toFixed(1), last?.mos < FAIR_MOS ? "trouble" : "good"),
      reservation?.state ?? "none",
      flow.error ? styled("trouble wraps", flow.error) : left,
    ];
  }

  buttons(flow) {
    const subject = `${kindOf(flow)} ${flow.src} to ${flow.dst}, ${flow.to}`;
    const show = () => {
      this.chosenId = flow.id;
      this.reservations.choose(this.reservations.covering(flow)?.id);
      this.changed();
    };
    const stop = () => act("sent", () => "", "DELETE", `/v1/flows/${flow.id}`).then(this.changed);
    return [button("Show", subject, show), button("Reserve…", subject, () => this.reservations.fillFor(flow)), button("Stop", subject, stop)];
  }

  draw(moments) {
    if (!this.offered) return;
    const flow = this.chosen;
    fillTable(byId("flows"), this.all, flow?.id, (each) => this.cells(each), (each) => this.buttons(each));
    for (const row of byId("flows").rows) {
      row.querySelector("button:last-child").disabled = !this.all.find(({ id }) => id === row.dataset.id).running;
    }
    say("no-flows", this.all.length ? "" : NONE_YET);

    const measured = (name, valueOf) =>
      ({ name, points: (flow?.samples ?? []).map((sample) => ({ at: flow.began + sample.at_s, value: valueOf(sample) })) });
    const bound = this.promises.map(({ at, byFlow }) => ({ at, value: byFlow.get(flow?.id)?.delay_bound_ms ?? null }));
    const common = { subject: flow ? `${kindOf(flow)} ${nameOf(flow)}` : "no flow", moments };
    drawChart(byId("delay-chart"), {
      ...common,
      title: "One-way delay (ms)",
      least: 10,
      series: [
        measured("mean", (sample) => sample.mean_delay_ms),
        measured("peak", (sample) => sample.max_delay_ms),
        { name: "proven bound", points: bound, style: LIMIT_STYLE },
      ],
    });
    drawChart(byId("loss-chart"), { ...common, title: "Loss (%)", least: 10, series: [measured("lost", (sample) => sample.loss && 100 * sample.loss)] });
  }
}
