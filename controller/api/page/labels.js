// Writes names on the map where they cover nothing. A name with no free place waits for a closer zoom.

import { svg } from "./dom.js";

const LONGEST_NAME = 18;
const TURNS = [0, 1, -1, 2, -2, 3, -3, 4].map((eighths) => (eighths * Math.PI) / 4);
const ruler = document.createElement("canvas").getContext("2d");

export class Labels {
  constructor(size) {
    this.size = size;
    this.taken = [];
    this.texts = [];
  }

  keepClear([x, y], halfWidth, halfHeight = halfWidth) {
    this.taken.push([x, y, halfWidth, halfHeight]);
  }

  isFree([x, y], halfWidth, halfHeight) {
    const inside = x > halfWidth && y > halfHeight && x < this.size[0] - halfWidth && y < this.size[1] - halfHeight;
    return inside && this.taken.every(([farX, farY, w, h]) =>
      Math.abs(x - farX) >= halfWidth + w || Math.abs(y - farY) >= halfHeight + h);
  }

  put([x, y], kind, words, fontPx) {
    this.texts.push(svg("text", { x, y, class: kind, "font-size": fontPx }, words));
  }

  // Beside the square of half-width `clear` at a point, in the direction `angle` if that is free.
  // A name slides inwards at the map's sides. Returns whether it found a place.
  beside([x, y], clear, angle, kind, name, fontPx) {
    const words = name.length > LONGEST_NAME ? `${name.slice(0, LONGEST_NAME - 1)}…` : name;
    ruler.font = `bold ${fontPx}px system-ui, sans-serif`;
    const half = [ruler.measureText(words).width / 2 + 1, 0.6 * fontPx];
    for (const turn of TURNS) {
      const [cos, sin] = [Math.cos(angle + turn), Math.sin(angle + turn)];
      const reach = 0.5 + Math.min((clear + half[0]) / Math.abs(cos), (clear + half[1]) / Math.abs(sin));
      const spot = [Math.max(half[0] + 1, Math.min(x + reach * cos, this.size[0] - half[0] - 1)), y + reach * sin];
      if (!this.isFree(spot, ...half)) continue;
      this.keepClear(spot, ...half);
      this.put(spot, kind, words, fontPx);
      return true;
    }
    return false;
  }
}
