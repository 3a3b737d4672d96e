// Places switches so that distances on the page follow hops in the network (stress majorization).

function hopsBetween(names, links) {
  const near = new Map(names.map((name) => [name, []]));
  for (const { ends: [a, b] } of links) {
    near.get(a).push(b);
    near.get(b).push(a);
  }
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
  const angle = Math.atan2(skew, mean(([x, y]) => (x - midX) ** 2 - (y - midY) ** 2)) / 2;
  const [cos, sin] = [Math.cos(angle), Math.sin(angle)];
  return points.map(([x, y]) => [x * cos + y * sin, y * cos - x * sin]);
}

export function layOut(names, links, width, height, margin) {
  const hops = hopsBetween(names, links);
  let seed = 1;
  const random = () => (seed = (seed * 16807) % 2147483647) / 2147483647;
  const tries = Array.from({ length: names.length > 120 ? 1 : 12 }, () =>
    relax(names.map(() => [9 * random(), 9 * random()]), hops, 120));
  const points = levelled(tries.sort((a, b) => a.stress - b.stress)[0].points);
  const spread = (axis, size, edge) => {
    const values = points.map((point) => point[axis]);
    const [least, most] = [Math.min(...values), Math.max(...values)];
    const share = (value) => (most - least > 0.2 ? (value - least) / (most - least) : 0.5);
    return values.map((value) => edge + share(value) * (size - 2 * edge));
  };
  const [xs, ys] = [spread(0, width, 2 * margin), spread(1, height, margin)];
  return new Map(names.map((name, i) => [name, [xs[i], ys[i]]]));
}
