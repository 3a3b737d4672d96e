// The part of the map that is in view. Zooming moves switches apart, and does not enlarge them.

import { byId } from "./dom.js";

const [STEP, MOST_ZOOM, DRAG_PX, ARROW_PX] = [1.5, 25, 4, 60];
const ARROWS = { ArrowLeft: [1, 0], ArrowRight: [-1, 0], ArrowUp: [0, 1], ArrowDown: [0, -1] };

export class Viewport {
  constructor(root, changed) {
    Object.assign(this, { root, changed, zoom: 1, shift: [0, 0] });
    byId("zoom-in").addEventListener("click", () => this.zoomBy(STEP));
    byId("zoom-out").addEventListener("click", () => this.zoomBy(1 / STEP));
    byId("zoom-fit").addEventListener("click", () => this.zoomBy(0));
    root.addEventListener("wheel", (event) => {
      if (!event.ctrlKey) return; // the wheel alone scrolls the page; a pinch counts as Ctrl
      event.preventDefault();
      const { left, top } = root.getBoundingClientRect();
      this.zoomBy(STEP ** (-event.deltaY / 100), [event.clientX - left, event.clientY - top]);
    });
    root.addEventListener("keydown", (event) => {
      if (!ARROWS[event.key]) return;
      event.preventDefault();
      this.moveBy(ARROWS[event.key].map((way) => way * ARROW_PX));
    });
    let last = null;
    root.addEventListener("pointerdown", (event) => (last = [event.clientX, event.clientY]));
    root.addEventListener("pointermove", (event) => {
      if (!event.buttons) last = null;
      if (!last) return;
      const by = [event.clientX - last[0], event.clientY - last[1]];
      if (!root.hasPointerCapture(event.pointerId) && Math.hypot(...by) < DRAG_PX) return;
      root.setPointerCapture(event.pointerId); // so the drag does not end as a click on a link
      last = [event.clientX, event.clientY];
      this.moveBy(by);
    });
  }

  get size() {
    return [this.root.clientWidth, this.root.clientHeight];
  }

  project(point) {
    return point.map((value, axis) => value * this.zoom + this.shift[axis]);
  }

  zoomBy(factor, around = this.size.map((length) => length / 2)) {
    const before = this.zoom;
    this.zoom = Math.max(1, Math.min(MOST_ZOOM, before * factor));
    this.root.style.touchAction = this.zoom > 1 ? "none" : "";
    this.moveBy(around.map((at, axis) => (at - this.shift[axis]) * (1 - this.zoom / before)));
  }

  moveBy(by) {
    this.shift = this.size.map((length, axis) =>
      Math.min(0, Math.max(length * (1 - this.zoom), this.shift[axis] + by[axis])));
    this.changed();
  }
}
