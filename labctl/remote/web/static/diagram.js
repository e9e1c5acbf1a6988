// The process diagram. What runs is filled dark, and what rests is hollow.

import { h, setChildren, setText, svg } from "./dom.js";
import { label, quantity, shortName } from "./format.js";
import { isPulse, modeOf, openOutput, outputText } from "./outputs.js";
import { planDiagram } from "./plan.js";
import { now, rig, state, valueOf, watch } from "./store.js";

const TALL_BELOW_PX = 640;
const DOSE_SHOWN_MS = 5000;
const LINE = 13;
const SYMBOLS = [
  [
    /pump|blower|compressor/,
    () => [svg("circle", { r: 12 }), svg("path", { d: "M-5-7L8 0L-5 7Z", class: "inner" })],
  ],
  [
    /heat|chill|cool/,
    () => [
      svg("rect", { x: -11, y: -11, width: 22, height: 22, rx: 3 }),
      svg("path", { d: "M0-8L5-4L-5 0L5 4L0 8", class: "coil" }),
    ],
  ],
  [/mix|stir/, () => [svg("circle", { r: 12 }), svg("path", { d: "M-7 0H7M0-7V7", class: "coil" })]],
  [/./, () => svg("path", { d: "M-12-8V8L12-8V8Z" })],
];

function isRunning(name) {
  return (
    Boolean(valueOf(name)) && (!isPulse(name) || now() - Date.parse(state.values[name].time) < DOSE_SHOWN_MS)
  );
}

export function diagram(layout) {
  const frame = h("div", { class: "diagram" });
  let [updates, wasTall] = [[], null];
  const update = () => updates.forEach((each) => each());
  const observer = new ResizeObserver(() =>
    requestAnimationFrame(() => {
      if (!frame.isConnected) return observer.disconnect();
      const isTall =
        frame.clientWidth < TALL_BELOW_PX &&
        (layout.pipes.length > 0 || Object.values(layout.tanks)[0].outputs.length > 5);
      if (isTall === wasTall) return;
      [updates, wasTall] = [[], isTall];
      const picture = draw(planDiagram(layout, isTall), isTall, updates);
      setChildren(frame, picture);
      update();
      const { x, y, width, height } = picture.getBBox();
      picture.setAttribute("viewBox", `${x - 12} ${y - 8} ${width + 24} ${height + 16}`);
      picture.style.maxWidth = `${(width + 24) * 1.1}px`;
    }),
  );
  observer.observe(frame);
  watch(update);
  return frame;
}

function draw(plan, isTall, updates) {
  const place = ([u, v]) => (isTall ? [v, u] : [u, v]);
  const arrow = svg(
    "marker",
    {
      id: "arrow",
      viewBox: "0 0 10 10",
      refX: 9,
      refY: 5,
      markerWidth: 9,
      markerHeight: 9,
      markerUnits: "userSpaceOnUse",
      orient: "auto-start-reverse",
    },
    svg("path", { d: "M0 0L10 5L0 10Z" }),
  );
  return svg(
    "svg",
    { role: "group", "aria-label": "Process diagram" },
    svg("defs", {}, arrow),
    plan.pipes.map((pipe) => drawPipe(pipe, place, updates)),
    plan.tanks.map((tank) => drawTank(tank, place, updates)),
    plan.devices.map((device) => drawDevice(device, place(device.at), isTall, updates)),
    plan.ends.map(({ name, at: [u, v], heading }) => {
      const [x, y] = place([u + heading * (isTall ? 11 : 6), v]);
      return svg(
        "text",
        { x, y: y + 4, class: "end", "text-anchor": isTall ? "middle" : heading > 0 ? "start" : "end" },
        label(name),
      );
    }),
  );
}

function drawPipe({ points, through }, place, updates) {
  const pipe = svg("polyline", { points: points.map(place).join(" ") });
  updates.push(() => {
    const flows = through.every(isRunning);
    const isReversed = flows && through.some((name) => valueOf(name) < 0);
    pipe.setAttribute(
      "class",
      `pipe ${!through.length ? "passive" : flows ? "flows" : ""} ${isReversed ? "reversed" : ""}`,
    );
  });
  return pipe;
}

function drawTank(tank, place, updates) {
  const [[x, y], [width, height]] = [place([tank.u, 0]), place([tank.length, tank.depth])];
  const liquid = svg("rect", { width, class: "liquid" });
  const spread = (count, make) =>
    Array.from({ length: count }, (_, index) => make((width * (index + 1)) / (count + 1), index));
  const bubbles = svg(
    "g",
    { class: "bubbles" },
    spread(9, (cx, index) => svg("circle", { cx, cy: height - 7 - (index % 2) * 7, r: 2.5 })),
  );
  const sheets =
    tank.membrane &&
    svg("path", { class: "sheets", d: [7, 12, 17].map((dx) => `M${width - dx} 26V${height - 22}`).join("") });
  const names = [...new Set([tank.level, ...tank.shows].filter(Boolean))];
  const readings = names.map((_, index) => svg("text", { x: 8, y: 38 + index * 15, class: "reading" }));
  const air = tank.outputs.filter((name) => /(^|_)(air|aeration|blower)($|_)/.test(shortName(name)));
  updates.push(() => {
    const level = tank.level ? valueOf(tank.level) : null;
    const share = tank.level ? Math.min(Math.max((level ?? 0) / tank.full, 0), 1) : 0.8;
    liquid.setAttribute("y", height * (1 - share));
    liquid.setAttribute("height", height * share);
    bubbles.style.display = air.some(isRunning) ? "" : "none";
    names.forEach((name, index) => {
      const signal = rig.signals[name];
      const text =
        valueOf(name) === null ? state.values[name].quality.toUpperCase() : quantity(signal, valueOf(name));
      const title = name === tank.level ? "Level" : label(name).replace("Temperature", "T");
      setText(readings[index], `${title} ${text}`);
    });
  });
  return svg(
    "g",
    { transform: `translate(${x} ${y})` },
    liquid,
    sheets,
    bubbles,
    svg("rect", { width, height, rx: 4, class: "tank" }),
    svg("text", { x: 8, y: 16, class: "title" }, label(tank.name)),
    readings,
  );
}

function drawDevice({ name, side, heading }, [x, y], isTall, updates) {
  const symbol = SYMBOLS.find(([pattern]) => pattern.test(shortName(name)))[1]();
  const angle = heading ? (isTall ? 90 : 0) + (heading < 0 ? 180 : 0) : isTall ? 0 : 90;
  const words = label(name).length > 11 ? label(name).split(/ (?=\S+$)/) : [label(name)];
  const count = words.length + 1;
  const direction = side === "before" ? -1 : 1;
  const top = isTall ? 4 - ((count - 1) * LINE) / 2 : direction > 0 ? 30 : -22 - (count - 1) * LINE;
  const text = (content, index, kind) =>
    svg(
      "text",
      {
        x: isTall ? 21 * direction : 0,
        y: top + index * LINE,
        class: kind,
        "text-anchor": !isTall ? "middle" : direction > 0 ? "start" : "end",
      },
      content,
    );
  const [value, flag, hint] = [
    text("", words.length, "reading"),
    svg("text", { x: 12, y: -10, class: "flag" }),
    svg("title"),
  ];
  const open = () => openOutput(name);
  const device = svg(
    "g",
    {
      transform: `translate(${x} ${y})`,
      role: "button",
      tabindex: 0,
      "data-device": name,
      onclick: open,
      onkeyup: ({ key }) => key === "Enter" && open(),
    },
    hint,
    svg("circle", { r: 17, class: "halo" }),
    svg("g", { class: "symbol", transform: `rotate(${angle})` }, symbol),
    words.map((word, index) => text(word, index)),
    value,
    flag,
  );
  updates.push(() => {
    const [mode, reason] = modeOf(name);
    device.setAttribute("class", `device ${isRunning(name) ? "running" : ""} ${mode}`);
    setText(value, outputText(name));
    setText(flag, { held: "H", manual: "M", unknown: "?", auto: "" }[mode]);
    setText(hint, [rig.signals[name].description || label(name), reason].filter(Boolean).join(". "));
  });
  return device;
}
