import { arcKey, byId, html, rate, remPx, svg } from "./dom.js";
import { Labels } from "./labels.js";
import { fitted, hostAngles, layOut, neighbours } from "./layout.js";
import { Viewport } from "./viewport.js";

const MOST_AREAS_NAMED = 8;
const LARGE = 25; // with more switches than this, the map gets most of the window
const NAME_INSIDE = 3; // if no name is longer, the names are written inside the circles

export const dropping = (link) => link.queues.filter((queue) => queue.drop_rate > 0.001);

const areaTint = (index) => (index ? `hsl(${205 + 137 * (index - 1)} 70% 95%)` : "#eef1f4");

export class NetworkMap {
  constructor(root, topology, chooseLink) {
    Object.assign(this, { topology, chooseLink, near: neighbours(topology) });
    this.layout = layOut(topology, this.near);
    this.namesInside = topology.switches.every((name) => name.length <= NAME_INSIDE);
    this.areas = [...new Set(topology.links.map((link) => link.area))].sort((a, b) => a - b);
    this.shown = { links: [], reservation: null, arc: null, busyHosts: [] };
    [this.tints, this.loads, this.hits, this.nodes] = [svg("g"), svg("g"), svg("g"), svg("g")];
    this.labels = svg("g", { class: "labels" });
    root.classList.toggle("large", topology.switches.length > LARGE);
    root.append(this.tints, this.loads, this.hits, this.nodes, this.labels);
    if (this.areas.length > 1 && this.areas.length <= MOST_AREAS_NAMED) {
      const swatch = (fill) => svg("svg", { viewBox: "0 0 24 10" }, svg("rect", { width: 24, height: 10, rx: 5, fill }));
      byId("areas").append(...this.areas.map((area, i) => html("span", {}, swatch(areaTint(i)), ` area ${area}`)));
    }
    this.viewport = new Viewport(root, () => this.place());
    this.fit();
    new ResizeObserver(() => this.fit()).observe(root);
  }

  // Everything on the map is sized by this radius, which shrinks as the switches crowd.
  radiusAt(zoom) {
    const [width, height] = this.viewport.size;
    const spacing = zoom * Math.sqrt((width * height) / (this.topology.switches.length || 1));
    const [share, least, most] = this.namesInside ? [0.105, 8, 1.3] : [0.055, 3, 0.7];
    return Math.max(least, Math.min(most * remPx(), share * spacing));
  }

  fit() {
    const radius = this.radiusAt(1);
    const [margin, gap] = this.namesInside ? [3.3 * radius, 4.6 * radius] : [2.5 * remPx(), 5.5 * radius];
    this.points = fitted(this.layout, this.viewport.size, margin, gap);
    this.viewport.moveBy([0, 0]);
  }

  // Works out where things are, and draws what only a change of view can change.
  place() {
    const { switches, hosts, links } = this.topology;
    const radius = (this.radius = this.radiusAt(this.viewport.zoom));
    this.at = new Map(switches.map((name, i) => [name, this.viewport.project(this.points[i])]));
    this.hostSize = this.namesInside ? 0.36 * radius : 0.55 * radius;
    for (const name of switches) {
      const own = hosts.filter((host) => host.switch === name);
      const [[x, y], reach] = [this.at.get(name), radius + this.hostSize * (2.6 + own.length / 2.5)];
      hostAngles(this.near.get(name).map((other) => this.angle(name, other)), own.length).forEach((angle, i) =>
        this.at.set(own[i].name, [x + reach * Math.cos(angle), y + reach * Math.sin(angle)]));
    }
    const tint = ({ ends, area }) =>
      this.line(...ends, 0, 1, 0, { class: "area", stroke: areaTint(this.areas.indexOf(area)), "stroke-width": 2 * radius + 14 });
    this.tints.replaceChildren(...(this.areas.length > 1 ? links.map(tint) : []));
    this.tips = new Map();
    this.hits.replaceChildren(...links.flatMap(({ ends: [a, b] }) => [[a, b], [b, a]]).map((ends) => {
      const [arc, tip] = [arcKey(...ends), svg("title")];
      this.tips.set(arc, tip);
      return this.line(...ends, 0, 0.5, 0, { class: "hit", click: () => this.chooseLink(arc) }, tip);
    }));
    this.draw(this.shown);
  }

  angle(a, b) {
    const [[x, y], [farX, farY]] = [this.at.get(a), this.at.get(b)];
    return Math.atan2(farY - y, farX - x);
  }

  // The point at a share of the way from the rim of a to the rim of b, and `aside` to the right.
  along(a, b, share, aside = 0) {
    const [[x, y], [farX, farY], angle] = [this.at.get(a), this.at.get(b), this.angle(a, b)];
    const ahead = this.radius + share * (Math.hypot(farX - x, farY - y) - 2 * this.radius);
    const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
    return [x + ahead * cos - aside * sin, y + ahead * sin + aside * cos];
  }

  line(a, b, from, to, aside, attributes, ...children) {
    const d = `M${this.along(a, b, from, aside)}L${this.along(a, b, to, aside)}`;
    return svg("path", { d, ...attributes }, ...children);
  }

  // `shown` has the links' figures, the chosen reservation and link, and the hosts that have flows.
  draw(shown) {
    this.shown = shown;
    const links = shown.links.filter((link) => this.at.has(link.src) && this.at.has(link.dst));
    const known = (way) => way.every((name) => this.at.has(name));
    const reservation = shown.reservation && known(shown.reservation.path) ? shown.reservation : null;
    this.drawLinks(links.filter((link) => this.tips.has(arcKey(link.src, link.dst))), reservation);
    this.drawNodes(reservation?.path ?? []);
    this.drawLabels(links, reservation);
  }

  drawLinks(links, reservation) {
    const thick = Math.max(3, Math.min(7, 0.45 * this.radius + 1));
    const lsp = (way, kind, width) =>
      svg("path", { d: `M${way.map((name) => this.at.get(name)).join("L")}`, class: kind, "stroke-width": width });
    const parts = reservation?.path.length ? [
      ...reservation.detours.filter((way) => way.length).map((way) => lsp(way, "chosen backup", 1.5 * thick)),
      lsp(reservation.path, "chosen", 3.2 * thick),
    ] : [];
    for (const link of links) {
      const [ends, arc] = [[link.src, link.dst], arcKey(link.src, link.dst)];
      const bar = (bps, side, kind) => this.line(...ends, 0, 0.5 * Math.min(1, bps / link.capacity_bps),
        side * (thick / 2 + 1), { class: kind, "stroke-width": thick });
      if (arc === this.shown.arc) parts.push(this.line(...ends, 0, 0.5, 0, { class: "selected" }));
      parts.push(this.line(...ends, 0, 0.5, 0, { class: `wire ${link.status}` }));
      if (link.booked_bps) parts.push(bar(link.booked_bps, -1, "booked"));
      if (link.carried_bps) parts.push(bar(link.carried_bps, 1, "carried"));
      this.tips.get(arc).textContent = `${link.src} → ${link.dst}: ${rate(link.booked_bps)} reserved and ` +
        `${link.carried_bps === null ? "an unknown rate" : rate(link.carried_bps)} carried, of ${rate(link.capacity_bps)}`;
    }
    this.loads.replaceChildren(...parts);
  }

  drawNodes(path) {
    const { radius, hostSize } = this;
    const hosts = this.topology.hosts.flatMap((host) => {
      const [x, y] = this.at.get(host.name);
      const kind = this.shown.busyHosts.includes(host.name) ? "host busy" : "host";
      const box = { x: x - hostSize, y: y - hostSize, width: 2 * hostSize, height: 2 * hostSize, rx: hostSize / 3 };
      return [
        svg("path", { d: `M${this.at.get(host.switch)}L${x} ${y}`, stroke: "#8a96a3" }),
        svg("rect", { class: kind, ...box }, svg("title", {}, `${host.name}, ${host.ip}`)),
      ];
    });
    const switches = this.topology.switches.flatMap((name) => {
      const [x, y] = this.at.get(name);
      const circle = svg("circle", { cx: x, cy: y, r: radius, class: path.includes(name) ? "on-path" : "" }, svg("title", {}, name));
      const fontPx = radius * (name.length < NAME_INSIDE ? 1.05 : 0.85);
      return this.namesInside ? [circle, svg("text", { x, y, class: "switch-name", "font-size": fontPx }, name)] : [circle];
    });
    this.nodes.replaceChildren(...hosts, ...switches);
  }

  // In order of importance, since those that come first get the free places.
  drawLabels(links, reservation) {
    const { switches, hosts } = this.topology;
    const { radius, hostSize, at } = this;
    const labels = new Labels(this.viewport.size);
    const fontPx = Math.max(10, Math.min(remPx(), (this.namesInside ? 0.75 : 1.5) * radius));
    const path = reservation?.path ?? [];
    for (const name of switches) labels.keepClear(at.get(name), radius);
    for (const { name } of hosts) labels.keepClear(at.get(name), hostSize);
    for (const link of links) {
      const down = link.status === "down";
      if (!down && !dropping(link).length) continue;
      const spot = down ? this.along(link.src, link.dst, 0.5) : this.along(link.src, link.dst, 0.25, 1.3 * fontPx);
      labels.keepClear(spot, 0.7 * fontPx);
      labels.put(spot, "mark", down ? "✕" : "▼", 1.6 * fontPx);
    }
    const nameSwitch = (name) => this.namesInside || labels.beside(at.get(name), radius, -Math.PI / 2, "switch-name", name, fontPx);
    const nameHost = (host) => [hostSize, 1.3 * radius].some((clear) =>
      labels.beside(at.get(host.name), clear, this.angle(host.switch, host.name), "host-name", host.name, 0.9 * fontPx));
    const isBusy = (host) => this.shown.busyHosts.includes(host.name);
    path.forEach(nameSwitch);
    reservation?.labels.forEach((label, i) => {
      const hop = [path[i], path[i + 1]];
      labels.beside(this.along(...hop, 0.6), 0.7 * fontPx, this.angle(...hop) - Math.PI / 2, "label", String(label), 0.85 * fontPx);
    });
    hosts.filter(isBusy).forEach(nameHost);
    switches.filter((name) => !path.includes(name))
      .sort((a, b) => this.near.get(b).length - this.near.get(a).length).forEach(nameSwitch);
    if (fontPx > 12) hosts.filter((host) => !isBusy(host)).forEach(nameHost);
    this.labels.replaceChildren(...labels.texts);
  }
}
