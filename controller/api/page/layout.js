// Places switches at their coordinates, or else so that distances on the page follow hops in the
// network (stress majorization).

export function neighbours({ switches: names, links }) {
  const near = new Map(names.map((name) => [name, []]));
  for (const { ends: [a, b] } of links) {
    near.get(a).push(b);
    near.get(b).push(a);
  }
  return near;
}

function hopsBetween(names, near) {
  const apart = Math.sqrt(names.length) + 1; // for parts that do not reach each other
  return names.map((start) => {
    const hops = new Map([[start, 0]]);
    for (const [name, count] of hops) {
      for (const other of near.get(name)) if (!hops.has(other)) hops.set(other, count + 1);
    }
    return names.map((name) => hops.get(name) ?? apart);
  });
}

function relax(points, hops, rounds) {
  let stress = 0;
  for (let round = 0; round < rounds; round++) {
    stress = 0;
    points.forEach(([x, y], i) => {
      let [sumX, sumY, weights] = [0, 0, 0];
      points.forEach(([farX, farY], j) => {
        if (i === j) return;
        const apart = Math.hypot(x - farX, y - farY) || 1e-6;
        // A pair that is too close counts for more, which keeps names from overlapping.
        const weight = hops[i][j] ** -2 + (apart < 0.7 ? 1 : 0);
        const wanted = Math.min(hops[i][j], apart < 0.7 ? 1 : Infinity);
        sumX += weight * (farX + (wanted * (x - farX)) / apart);
        sumY += weight * (farY + (wanted * (y - farY)) / apart);
        weights += weight;
        stress += weight * (apart - wanted) ** 2;
      });
      if (weights) points[i] = [sumX / weights, sumY / weights];
    });
  }
  return { points, stress };
}

function levelled(points) {
  const mean = (value) => points.reduce((sum, point) => sum + value(point), 0) / points.length;
  const [midX, midY] = [mean(([x]) => x), mean(([, y]) => y)];
  const skew = mean(([x, y]) => 2 * (x - midX) * (y - midY));
  const wider = mean(([x, y]) => (x - midX) ** 2 - (y - midY) ** 2);
  // A round network, such as a ring, has no long axis. Its first switch then goes on the left.
  const round = Math.hypot(skew, wider) < 0.05 * mean(([x, y]) => (x - midX) ** 2 + (y - midY) ** 2);
  const angle = round ? Math.atan2(midY - points[0][1], midX - points[0][0]) : Math.atan2(skew, wider) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

function byHops(names, near) {
  const hops = hopsBetween(names, near);
  let seed = 1;
  const random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
  const tries = Array.from({ length: names.length > 120 ? 1 : 12 }, () =>
    relax(names.map(() => [9 * random(), 9 * random()]), hops, 120));
  return levelled(tries.sort((a, b) => a.stress - b.stress)[0].points);
}

// A switch without coordinates goes among its neighbours.
function byCoordinates(names, near, places) {
  const centre = (points) => [0, 1].map((axis) => points.reduce((sum, p) => sum + p[axis], 0) / points.length);
  const squeeze = Math.cos((centre(places.map((p) => [p.longitude, p.latitude]))[1] * Math.PI) / 180);
  const points = new Map(places.map((p) => [p.switch, [p.longitude * squeeze, -p.latitude]]));
  for (const [name] of points) {
    for (const other of near.get(name).filter((each) => !points.has(each))) {
      points.set(other, centre(near.get(other).filter((n) => points.has(n)).map((n) => points.get(n))));
    }
  }
  return names.map((name) => points.get(name) ?? centre([...points.values()]));
}

// Returns a point for each switch, and how much more one axis may be stretched than the other.
export function layOut(topology, near) {
  const { switches, places } = topology;
  if (2 * places.length > switches.length) return { points: byCoordinates(switches, near, places), stretch: 1.6 };
  return { points: byHops(switches, near), stretch: 2.2 };
}

// Scales a layout to a window. Switches that are then less than `gap` apart push each other away.
export function fitted({ points, stretch }, size, margin, gap) {
  const ranges = [0, 1].map((axis) => points.map((p) => p[axis])).map((all) => [Math.min(...all), Math.max(...all)]);
  const scales = ranges.map(([least, most], axis) => (size[axis] - 2 * margin) / (most - least || 1e-6));
  const placed = points.map((point) => ranges.map(([least, most], axis) =>
    size[axis] / 2 + (point[axis] - (least + most) / 2) * Math.min(scales[axis], stretch * scales[1 - axis])));
  for (let round = 0, moved = true; moved && round < 100; round++) {
    moved = false;
    placed.forEach((a, i) => {
      for (let j = 0; j < i; j++) {
        const b = placed[j];
        const [dx, dy] = [a[0] - b[0], a[1] - b[1]];
        if (dx * dx + dy * dy >= gap * gap) continue;
        const apart = Math.hypot(dx, dy);
        const angle = apart < 1e-3 ? 2.4 * i : Math.atan2(dy, dx);
        [Math.cos(angle), Math.sin(angle)].forEach((share, axis) => {
          const inside = (value) => Math.max(margin / 2, Math.min(size[axis] - margin / 2, value));
          const push = (share * (gap + 1 - apart)) / 2;
          [a[axis], b[axis]] = [inside(a[axis] + push), inside(b[axis] - push)];
        });
        moved = true;
      }
    });
  }
  return placed;
}

// The directions in which a switch's hosts stand: each halves the widest angle that is still free.
export function hostAngles(linkAngles, count) {
  const taken = linkAngles.length ? [...linkAngles] : [-Math.PI / 2];
  return Array.from({ length: count }, () => {
    taken.sort((a, b) => a - b);
    const gaps = taken.map((angle, i) => [angle, (taken[i + 1] ?? taken[0] + 2 * Math.PI) - angle]);
    const [from, width] = gaps.reduce((widest, gap) => (gap[1] > widest[1] ? gap : widest));
    taken.push(from + width / 2);
    return taken.at(-1);
  });
}
