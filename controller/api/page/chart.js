import { html, short, svg } from "./dom.js";

export const SAMPLES = 60;
const STYLES = [["#0072b2", ""], ["#d55e00", "5 2"], ["#009e73", "1.5 2"], ["#a0527f", "8 2 2 2"]];
const [LEFT, RIGHT, TOP, BOTTOM] = [36, 280, 6, 66];

// `samples` holds one object a second, oldest first, from each series' name to its value.
export function drawChart(figure, title, samples) {
  const names = [...new Set(samples.flatMap((s) => Object.keys(s).filter((name) => s[name] > 0)))];
  const most = Math.max(...samples.flatMap(Object.values), 0) || 1;
  const parts = [
    svg("path", { class: "axis", d: `M${LEFT} ${TOP}V${BOTTOM}H${RIGHT}` }),
    svg("text", { x: LEFT - 3, y: TOP + 6, "text-anchor": "end" }, short(most)),
    svg("text", { x: LEFT - 3, y: BOTTOM, "text-anchor": "end" }, "0"),
    svg("text", { x: LEFT, y: BOTTOM + 11 }, `${SAMPLES} s ago`),
    svg("text", { x: RIGHT, y: BOTTOM + 11, "text-anchor": "end" }, "now"),
  ];
  names.sort().forEach((name, index) => {
    const [stroke, dashes] = STYLES[index % STYLES.length];
    const style = { stroke, "stroke-dasharray": dashes };
    const points = samples.map((sample, i) => [
      RIGHT - ((RIGHT - LEFT) * (samples.length - 1 - i)) / SAMPLES,
      BOTTOM - ((BOTTOM - TOP) * (sample[name] ?? 0)) / most,
    ]);
    const y = TOP + 3 + 11 * index;
    parts.push(
      svg("polyline", { points: points.join(" "), ...style }),
      svg("polyline", { points: `${RIGHT + 6},${y} ${RIGHT + 24},${y}`, ...style }),
      svg("text", { x: RIGHT + 27, y: y + 3 }, name),
    );
  });
  const latest = names.map((name) => `${name} ${short(samples.at(-1)[name] ?? 0)}`).join(", ");
  const picture = svg("svg", { viewBox: "0 0 384 80", role: "img", "aria-label": latest || "none" }, ...parts);
  figure.replaceChildren(html("figcaption", {}, title), picture);
}
