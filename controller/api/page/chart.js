import { html, remPx, short, svg } from "./dom.js";

export const WINDOW_S = 60;
export const nowS = () => performance.now() / 1000;
export const recent = (items) => items.filter(({ at }) => at >= nowS() - WINDOW_S);

// The dashes tell lines apart for a reader who cannot tell the colours apart.
const STYLES = [["#0072b2", ""], ["#e07b00", "7 2"], ["#009e73", "2 2"], ["#a0527f", "8 2 2 2"]];
export const LIMIT_STYLE = ["#b3261e", "6 4"];

function roundUp(value) {
  const decade = 10 ** Math.floor(Math.log10(value));
  return decade * [1, 1.2, 1.6, 2, 3, 4, 6, 8, 10].find((step) => step * decade >= value);
}

// A series has a `name`, and `points` of { at, value }. A null value leaves a gap in its line.
// `moments` are the { at, name } of events. The axis reaches at least to `least`.
export function drawChart(figure, { title, subject, series, moments = [], least = 1, empty = "No traffic" }) {
  const [rem, now] = [remPx(), nowS()];
  const picture = svg("svg", { role: "img" });
  const legend = html("p", { class: "legend" });
  figure.replaceChildren(html("figcaption", {}, title, html("span", {}, subject)), picture, legend);
  const { width, height } = picture.getBoundingClientRect();
  const lines = series.map((each) => ({ ...each, points: recent(each.points) }))
    .filter(({ points }) => points.some(({ value }) => value !== null));
  const most = roundUp(Math.max(least, ...lines.flatMap(({ points }) => points.map(({ value }) => value ?? 0))));
  const left = 0.5 * rem * (1 + Math.max(short(most).length, short(most / 2).length));
  const [right, top, bottom] = [width - 2, 1.1 * rem, height - 1.3 * rem];
  const x = (at) => right - ((right - left) * (now - at)) / WINDOW_S;
  const y = (value) => bottom - ((bottom - top) * value) / most;
  const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);

  for (const value of [0, most / 2, most]) {
    picture.append(
      svg("path", { class: "grid", d: `M${left} ${y(value)}H${right}` }),
      text(left - 4, y(value) + 4, "end", short(value)),
    );
  }
  picture.append(text(left, height - 4, "start", `${WINDOW_S} s ago`), text(right, height - 4, "end", "now"));
  if (!lines.length) picture.append(text((left + right) / 2, y(0.7 * most), "middle", empty));
  let freeFrom = 0;
  for (const { at, name } of lines.length ? recent(moments) : []) {
    picture.append(svg("path", { class: "moment", d: `M${x(at)} ${top}V${bottom}` }));
    const half = 0.25 * rem * name.length;
    const middle = Math.min(x(at), right - half);
    if (middle - half < freeFrom) continue;
    picture.append(text(middle, top - 4, "middle", name));
    freeFrom = middle + half;
  }
  const latest = lines.map(({ name, points, style }, index) => {
    const [stroke, dashes] = style ?? STYLES[index % STYLES.length];
    const look = { class: "series", stroke, "stroke-dasharray": dashes };
    const steps = points.map(({ at, value }, i) =>
      value === null ? "" : `${i && points[i - 1].value !== null ? "L" : "M"}${x(at)} ${y(value)}`);
    picture.append(svg("path", { d: steps.join(""), "data-name": name, ...look }));
    const last = points.at(-1).value;
    const words = last === null ? name : `${name} ${short(last)}`;
    legend.append(html("span", {}, svg("svg", { viewBox: "0 0 24 10" }, svg("path", { d: "M0 5h24", ...look })), ` ${words}`));
    return words;
  });
  picture.setAttribute("aria-label", latest.join(", ") || empty);
}
