import { arcKey, rate, svg } from "./dom.js";
import { layOut } from "./layout.js";

const AREA_TINTS = ["#eef1f4", "#e3f1fb", "#fdf0dc", "#f8e8f2", "#e4f4ec", "#f1edfa"];
const LONGEST_NAME = 16;

export const dropping = (link) => link.queues.filter((queue) => queue.drop_rate > 0.001);

export class NetworkMap {
  constructor(root, topology, chooseLink) {
    const zoom = Math.max(1, Math.sqrt(topology.switches.length / 45));
    const [width, height] = [1000 * zoom, (topology.switches.length > 25 ? 720 : 600) * zoom];
    this.places = layOut(topology.switches, topology.links, width, height, 36);
    this.chooseLink = chooseLink;
    [this.loads, this.path, this.marks] = [svg("g"), svg("g"), svg("g")];
    const areas = this.areas(topology.links);
    root.setAttribute("viewBox", `0 0 ${width} ${height}`);
    root.append(...areas.tints, this.path, this.loads, ...areas.names);
    root.append(...topology.switches.map((name) => this.switchBox(name)), this.marks);
  }

  // The point at a share of the way from a to b, and `aside` to the right of the line.
  along(a, b, share, aside = 0) {
    const [[x, y], [farX, farY]] = [this.places.get(a), this.places.get(b)];
    const [dx, dy] = [farX - x, farY - y];
    const step = aside / (Math.hypot(dx, dy) || 1);
    return [x + dx * share - dy * step, y + dy * share + dx * step];
  }

  line(a, b, from, to, aside, attributes, ...children) {
    const d = `M${this.along(a, b, from, aside)}L${this.along(a, b, to, aside)}`;
    return svg("path", { d, ...attributes }, ...children);
  }

  text([x, y], kind, words) {
    return svg("text", { x, y, class: kind }, words);
  }

  areas(links) {
    const numbers = [...new Set(links.map((link) => link.area))].sort((a, b) => a - b);
    const [tints, names] = [[], []];
    numbers.forEach((area, index) => {
      if (numbers.length < 2) return;
      const own = links.filter((link) => link.area === area);
      const stroke = AREA_TINTS[index % AREA_TINTS.length];
      tints.push(...own.map(({ ends }) => this.line(...ends, 0, 1, 0, { class: "area", stroke })));
      const spots = own.flatMap(({ ends }) => [-19, 19].map((by) => this.along(...ends, 0.5, by)));
      const others = [...this.places.values(), ...links.map(({ ends }) => this.along(...ends, 0.5))];
      const room = ([x, y]) =>
        others.map(([a, b]) => Math.hypot(a - x, b - y)).sort((a, b) => a - b)[1];
      names.push(this.text(spots.sort((a, b) => room(b) - room(a))[0], "area-name", `area ${area}`));
    });
    return { tints, names };
  }

  switchBox(name) {
    const [x, y] = this.places.get(name);
    const shown = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    const width = 12 + 7.5 * shown.length;
    const box = svg("rect", { x: x - width / 2, y: y - 10, width, height: 20, rx: 6 });
    return svg("g", {}, svg("title", {}, name), box, this.text([x, y], "switch", shown));
  }

  draw(links, reservation) {
    const [loads, marks] = [[], []];
    for (const link of links.filter((k) => this.places.has(k.src) && this.places.has(k.dst))) {
      const ends = [link.src, link.dst];
      const bar = (bps, aside, kind) =>
        this.line(...ends, 0.5 - 0.4 * Math.min(1, bps / link.capacity_bps), 0.5, aside, { class: kind });
      const about = `${link.src} → ${link.dst}: ${rate(link.booked_bps)} booked and ` +
        `${link.carried_bps === null ? "an unknown rate" : rate(link.carried_bps)} carried, ` +
        `of ${rate(link.capacity_bps)}`;
      const click = () => this.chooseLink(arcKey(...ends));
      loads.push(
        this.line(...ends, 0, 0.5, 0, { class: `wire ${link.status}` }),
        bar(link.booked_bps, -3.5, "booked"),
        bar(link.carried_bps ?? 0, 3.5, "carried"),
        this.line(...ends, 0, 0.5, 0, { class: "hit", click }, svg("title", {}, about)),
      );
      if (link.status === "down") marks.push(this.text(this.along(...ends, 0.5), "mark", "✕"));
      else if (dropping(link).length) marks.push(this.text(this.along(...ends, 0.35, 14), "mark", "▼"));
    }
    const hops = (reservation?.path ?? []).slice(1).map((to, i) => [reservation.path[i], to]);
    reservation?.labels.forEach((label, i) =>
      marks.push(this.text(this.along(...hops[i], 0.65, -13), "label", String(label))));
    this.path.replaceChildren(...hops.map((hop) => this.line(...hop, 0, 1, 0, { class: "chosen" })));
    this.loads.replaceChildren(...loads);
    this.marks.replaceChildren(...marks);
  }
}
