// Any signals over any period, and downloads.

import { download } from "./api.js";
import { ask } from "./dialog.js";
import { button, choices, field, h, select, setChildren } from "./dom.js";
import { apparatusOf, label, moment } from "./format.js";
import { rig, signalsOf, titleOf, watch } from "./store.js";
import { Plots } from "./trends.js";

const MOST_PLOTS = 8;
const [HOUR, DAY] = [3600e3, 86400e3];
const SPANS = [
  [60e3, "1 min"],
  [HOUR, "1 h"],
  [DAY, "1 d"],
  [7 * DAY, "7 d"],
  [30 * DAY, "30 d"],
  [365 * DAY, "1 y"],
  [Infinity, "All"],
];
const ROWS = [
  ["", "Every sample"],
  ["1min", "Means of 1 min"],
  ["10min", "Means of 10 min"],
  ["1h", "Means of 1 h"],
];

const allTrends = () => Object.values(rig.layout).flatMap((layout) => layout.trends);

/** As on the page of its apparatus, if it is there. */
const trendOf = (name) =>
  allTrends().find((trend) => String(trend.signals) === name) ?? { signals: [name], targets: [] };

export function historyPage(detail) {
  let names = detail
    .split(",")
    .filter((name) => Object.hasOwn(rig.signals, name))
    .slice(0, MOST_PLOTS);
  if (!names.length)
    names = allTrends()
      .slice(0, 2)
      .map((trend) => trend.signals[0]);
  const plots = new Plots(showRange);
  plots.period = { span: rig.is_finished ? Infinity : DAY };
  const spans = choices("The last", SPANS, plots.period.span, (span) => plots.show({ span }));
  const ends = ["From", "To"].map((name) =>
    h("input", { type: "datetime-local", step: 1, "aria-label": name, onchange: typed }),
  );
  const figures = h("div", { class: "history" });

  function showRange(range) {
    for (const each of spans.children) each.setAttribute("aria-pressed", false);
    plots.show({ range });
    showEnds();
  }
  function typed() {
    const range = ends.map((input) => new Date(input.value).getTime());
    if (range[0] > 0 && range[0] < range[1]) showRange(range);
  }
  function showEnds() {
    if (ends.includes(document.activeElement)) return;
    plots.range().forEach((time, index) => (ends[index].value = moment(time).replace(" ", "T")));
  }
  /** Move the ends by these parts of the period. */
  const mover = (text, title, first, last) =>
    button(
      text,
      () => {
        const [start, end] = plots.range();
        const span = Math.min(Math.max(end - start, 5000), 3650 * DAY);
        if (end - start > 5000 || first <= last) showRange([start + first * span, end + last * span]);
      },
      { title, "aria-label": title },
    );

  function showSignals(chosen) {
    names = chosen;
    history.replaceState(null, "", `#history/${names}`);
    plots.clear();
    setChildren(
      figures,
      names.map((name) => {
        const figure = plots.add(trendOf(name), `${label(name)} · ${titleOf(name)}`);
        const remove = () => showSignals(names.filter((other) => other !== name));
        figure.firstChild.append(button("✕", remove, { class: "remove", "aria-label": `Remove ${name}` }));
        return figure;
      }),
    );
    plots.show();
  }

  showSignals(names);
  watch(() => {
    plots.update();
    showEnds();
  });
  const movers = [
    mover("‹", "Earlier", -0.5, -0.5),
    mover("−", "Zoom out", -1, 1),
    mover("+", "Zoom in", 1 / 3, -1 / 3),
    mover("›", "Later", 0.5, 0.5),
  ];
  return h(
    "section",
    { class: "card" },
    h(
      "div",
      { class: "heading" },
      h("h2", {}, "History"),
      signalMenu((name) => showSignals([...new Set([...names, name])].slice(-MOST_PLOTS))),
      button("Download…", () => askDownload(names, plots.range())),
    ),
    h(
      "div",
      { class: "tools" },
      spans,
      h("div", { class: "choices" }, movers),
      h("div", { class: "ends" }, ends[0], "to", ends[1]),
    ),
    figures,
    h(
      "small",
      {},
      "With a mouse, drag across a plot to zoom in. However long the period, the lines keep every peak.",
    ),
  );
}

function signalMenu(onChoice) {
  const groups = [...new Set([...Object.keys(rig.layout), ...Object.keys(rig.signals).map(apparatusOf)])].map(
    (apparatus) =>
      h(
        "optgroup",
        { label: titleOf(apparatus) },
        signalsOf(apparatus, () => true)
          .filter((name) => !/^rig\..*_(follows|open_time)$/.test(name))
          .sort()
          .map((value) => h("option", { value }, label(value))),
      ),
  );
  function onchange({ target }) {
    onChoice(target.value);
    target.value = "";
  }
  return h(
    "select",
    { onchange, class: "signal-menu", "aria-label": "Add a signal" },
    h("option", { value: "" }, "Add a signal…"),
    groups,
  );
}

function askDownload(names, [start, end]) {
  const what = [
    [names.join(), "The signals shown"],
    ...Object.entries(rig.apparatus).map(([name, title]) => [name, `All of ${title}`]),
    ["events", "Events and notes"],
  ];
  const content = [
    h("p", {}, `${moment(start)} to ${moment(end)}. The file has its times in UTC.`),
    field("What", select({ name: "signals" }, what)),
    field(
      "Rows",
      select({ name: "every" }, ROWS, end - start > 60 * DAY ? "10min" : end - start > 3 * DAY ? "1min" : ""),
    ),
    field(
      "Numbers",
      select({ name: "decimal-comma" }, [
        ["", "1.5, with commas between columns"],
        ["1", "1,5, with semicolons between columns"],
      ]),
    ),
  ];
  ask("Download as CSV", content, "Download", async (options) => {
    const period = { from: new Date(start).toISOString(), to: new Date(end).toISOString() };
    const events = options.signals === "events" && { signals: "", every: "", events: "1" };
    try {
      await download({ ...options, ...period, ...events }, `${rig.rig}-${moment(start).slice(0, 10)}.csv`);
      return { ok: true };
    } catch (error) {
      return { ok: false, error: error.message };
    }
  });
}
