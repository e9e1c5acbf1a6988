// Where the tanks, pipes and devices of a process diagram stand.
//
// The tanks stand in a row along `u`. Their own outputs hang on one side of it along `v`, and pipes that
// leave the row run in lanes on the other. On a wide screen u runs to the right, and on a phone it runs down.

const WIDE = { tank: 136, depth: 112, gap: 52, device: 76, hung: 80, lane: 58, firstLane: 30 };
const TALL = { tank: 104, depth: 128, gap: 30, device: 50, hung: 48, lane: 82, firstLane: 22 };
const STUB = 30;

export function planDiagram({ tanks, pipes }, isTall) {
  const size = isTall ? TALL : WIDE;
  const names = Object.keys(tanks);
  const lengthOf = (pipe) => size.gap + size.device * (pipe?.through.length ?? 0);
  const outside = (name) => !names.includes(name);
  // The pipe before each tank, and the one after the last.
  const row = [...names, null].map((name, index) =>
    pipes.find(
      (pipe) =>
        (index ? pipe.from === names[index - 1] : outside(pipe.from)) &&
        (name ? pipe.to === name : outside(pipe.to)),
    ),
  );

  const plan = { tanks: [], pipes: [], devices: [], ends: [] };
  const lay = (pipe, points, [from, to], v, side) => {
    plan.pipes.push({ ...pipe, points });
    const step = Math.sign(to - from) * size.device;
    pipe.through.forEach((name, index) =>
      plan.devices.push({
        name,
        side,
        at: [(from + to) / 2 + (index - (pipe.through.length - 1) / 2) * step, v],
        heading: Math.sign(step),
      }),
    );
  };

  let u = 0;
  row.forEach((pipe, index) => {
    const [end, v] = [u + lengthOf(pipe), size.depth / 2];
    if (pipe)
      lay(
        pipe,
        [
          [u, v],
          [end, v],
        ],
        [u, end],
        v,
        isTall ? "before" : "after",
      );
    if (pipe && !index) plan.ends.push({ name: pipe.from, at: [u, v], heading: -1 });
    if (pipe && index === names.length) plan.ends.push({ name: pipe.to, at: [end, v], heading: 1 });
    if (index === names.length) return;
    const tank = tanks[names[index]];
    const length = Math.max(size.tank, size.hung * tank.outputs.length);
    plan.tanks.push({ ...tank, name: names[index], u: end, length, depth: size.depth, ports: [] });
    tank.outputs.forEach((name, order) => {
      const at = end + (length * (order + 0.5)) / tank.outputs.length;
      plan.pipes.push({
        through: [name],
        points: [
          [at, -STUB],
          [at, 0],
        ],
      });
      plan.devices.push({ name, side: "before", at: [at, -STUB], heading: 0 });
    });
    u = end + length;
  });

  const sides = assignLanes(
    pipes.filter((pipe) => !row.includes(pipe)),
    plan.tanks,
  );
  for (const { pipe, lane, ports } of sides) {
    const v = size.depth + size.firstLane + lane * size.lane;
    const free = ports.find(Boolean).u + lengthOf(pipe);
    const [from, to] = ports.map((port) => port?.u ?? free);
    const points = [ports[0] && [from, size.depth], [from, v], [to, v], ports[1] && [to, size.depth]];
    lay(pipe, points.filter(Boolean), [from, to], v, "after");
    if (ports.includes(null))
      plan.ends.push({ name: ports[0] ? pipe.to : pipe.from, at: [free, v], heading: 1 });
  }
  return plan;
}

/** Give each pipe the nearest lane that is free, and order each tank's ports so that few pipes cross. */
function assignLanes(pipes, tanks) {
  const indexOf = (name) => tanks.findIndex((tank) => tank.name === name);
  const laid = [];
  for (const pipe of pipes) {
    const ends = [indexOf(pipe.from), indexOf(pipe.to)];
    const inside = ends.filter((index) => index >= 0);
    const [low, high] = [Math.min(...inside), Math.max(...inside) + (inside.length === 1)];
    let lane = 0;
    while (laid.some((other) => other.lane === lane && other.low < high && low < other.high)) lane++;
    const ports = ends.map((index) =>
      index < 0 ? null : { order: index === high ? lane - 100 : 100 - lane },
    );
    ends.forEach((index, end) => tanks[index]?.ports.push(ports[end]));
    laid.push({ pipe, lane, low, high, ports });
  }
  for (const { ports, u, length } of tanks) {
    ports
      .sort((a, b) => a.order - b.order)
      .forEach((port, index) => (port.u = u + (length * (index + 0.5)) / ports.length));
  }
  return laid;
}
