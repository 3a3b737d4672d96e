// The form that asks for a reservation, and the table of those that exist.

import { act } from "./api.js";
import { button, byId, fillTable, html, offerHosts, onSubmit, rate, say, styled } from "./dom.js";

const MOST_ROWS = 200;
const NONE_YET = "You have reserved nothing yet, so your traffic is best effort. Choose two hosts under Reserve.";
const form = byId("reserve");

const numberOrNull = (text) => (text ? Number(text) : null);

function boundOf(r) {
  if (r.delay_bound_ms === null) return r.note ? "not proven" : "";
  return `${r.delay_bound_ms} ms`;
}

function verdict(answer) {
  const bound = answer.delay_bound_ms === null ? "" : ` The delay is at most ${answer.delay_bound_ms} ms.`;
  const start = answer.dry_run ? "Dry run: it would be admitted" : "Admitted";
  return `${start} on ${answer.path.join(" → ")}.${bound}${answer.note ? ` Note: ${answer.note}.` : ""}`;
}

function cells(r) {
  const endsIn = r.end_at_s === null ? "" : ` until ${new Date(1000 * r.end_at_s).toLocaleTimeString([], { hour12: false })}`;
  const hops = r.path.map((name, i) => (i ? `–${r.labels[i - 1] ?? ""}→ ${name}` : name)).join(" ");
  return [
    `${r.src}${r.tenant ? ` (${r.tenant})` : ""} → ${r.dst}, ${r.match}`,
    rate(r.rate_bps),
    r.carried_bps === null ? "" : rate(r.carried_bps),
    styled(r.policed_packets ? "trouble" : "", String(r.policed_packets ?? "")),
    r.class,
    r.reason ? styled("trouble wraps", `${r.state}: ${r.reason}`) : r.state + endsIn,
    boundOf(r),
    html("span", { class: "wraps", title: hops }, r.path.join(", ")),
  ];
}

export class Reservations {
  constructor(topology, profiles, changed) {
    Object.assign(this, { profiles, changed, all: [], chosenId: null, dryRun: null });
    offerHosts(form, topology.hosts);
    form.profile.append(...profiles.map(({ name }) => html("option", {}, name)));
    form.profile.addEventListener("change", () => this.showProfile());
    onSubmit(form, (fields) => this.reserve(fields));
  }

  // What the map draws: a dry run's path has no row in the table.
  get chosen() {
    return this.dryRun ?? this.all.find((r) => r.id === this.chosenId);
  }

  choose(id, dryRun = null) {
    [this.chosenId, this.dryRun] = [id, dryRun];
  }

  covering(flow) {
    return this.all.find((r) => r.id === flow.reservation);
  }

  // A profile's figures show as placeholders, so that the user may still override them.
  showProfile() {
    const profile = this.profiles.find(({ name }) => name === form.profile.value);
    Object.assign(form.rate, { required: !profile, value: profile ? "" : 1, placeholder: profile ? profile.rate_bps / 1e6 : "" });
    Object.assign(form.burst, { value: "", placeholder: profile?.burst_bytes ?? "" });
  }

  fillFor(flow) {
    [form.src.value, form.dst.value, form.match.value] = [flow.src, flow.dst, flow.to];
    form.profile.value = flow.profile ?? "";
    this.showProfile();
    if (!flow.profile) form.rate.value = flow.rate_bps / 1e6;
    say("answer", "The form now matches the flow. For a proven bound, give a max delay and a burst or profile.");
    form.delay.focus();
  }

  async reserve(fields) {
    const answer = await act("answer", verdict, "POST", "/v1/reservations", {
      src: fields.src,
      dst: fields.dst,
      rate_bps: fields.rate ? Math.round(fields.rate * 1e6) : null,
      profile: fields.profile || null,
      class: fields.class,
      match: fields.match || null,
      max_delay_ms: numberOrNull(fields.delay),
      burst_bytes: numberOrNull(fields.burst),
      duration_s: numberOrNull(fields.duration),
      priority: Number(fields.priority),
      protect: Boolean(fields.protect),
      dry_run: Boolean(fields.dry),
    });
    if (answer) this.choose(answer.id, answer.dry_run ? answer : null);
    else this.dryRun = null;
    this.changed();
  }

  buttons(r) {
    const subject = `${r.src} to ${r.dst}, ${r.match}`;
    const show = () => {
      this.choose(r.id);
      this.changed();
    };
    const release = () =>
      act("answer", () => "Released.", "DELETE", `/v1/reservations/${encodeURIComponent(r.id)}`).then(this.changed);
    return [button("Show", subject, show), button("Release", subject, release)];
  }

  draw() {
    const shown = this.all.slice(-MOST_ROWS);
    fillTable(byId("reservations"), shown, this.chosenId, cells, (r) => this.buttons(r));
    const hidden = this.all.length - shown.length;
    say("more", hidden ? `and ${hidden} more` : shown.length ? "" : NONE_YET);
  }
}
