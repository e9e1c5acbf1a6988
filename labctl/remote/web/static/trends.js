// Plots over one period: loaded from the recording, and kept up to date from the live values.

import { get } from "./api.js";
import { choices, h, setText } from "./dom.js";
import { figureOf, loadPlotly, signalsFor } from "./figure.js";
import { label, unitOf } from "./format.js";
import { beginning, isFast, now, rig, state, valueOf, watch } from "./store.js";

const [MINUTE, HOUR, DAY] = [60e3, 3600e3, 86400e3];
const WINDOWS = [
  [10 * MINUTE, "10 min"],
  [2 * HOUR, "2 h"],
  [12 * HOUR, "12 h"],
  [2 * DAY, "2 d"],
  [Infinity, "All"],
];
const SIGNALS_PER_QUERY = 40;
const POINTS = 700;
const REDRAW_MS = 950;
const RELOAD_MS = 10 * MINUTE;

/** An outage may not be on disk yet, and the live values must not join the lines from before it. */
function markOutage(data) {
  for (const [name, { time, value }] of Object.entries(data.signals)) {
    time.push(data.end);
    value.push(null);
    // No new reading comes for a value that has not changed.
    if (rig.signals[name].held) {
      time.push(state.since);
      value.push(valueOf(name));
    }
  }
  data.end = state.since;
}

export class Plots {
  /** Either the `span` in ms up to now, or a fixed `range`. */
  period = { span: 2 * HOUR };
  #plots = [];
  #data = null;
  #isBusy = false;
  #isStale = true;
  #visit = 0;
  #loadedAt = 0;
  #drawnAt = 0;

  constructor(onZoom = null) {
    this.onZoom = onZoom;
  }

  add(trend, title = trend.signals.map(label).join(", ")) {
    const [area, problem] = [h("div", { class: "plot" }), h("small", { class: "problem" })];
    const unit = unitOf(rig.signals[trend.signals[0]]);
    const heading = this.onZoom
      ? title
      : h("a", { href: `#history/${trend.signals}`, title: "Open in the history" }, title);
    this.#plots.push({ trend, area, problem });
    return h(
      "figure",
      { "data-trend": trend.signals[0] },
      h("figcaption", {}, heading, " ", h("span", { class: "unit" }, unit), problem),
      area,
    );
  }

  clear() {
    for (const { area } of this.#plots.splice(0)) if (area.data) Plotly.purge(area);
  }

  range() {
    if (this.period.range) return this.period.range;
    const start = Math.max(now() - this.period.span, beginning());
    return [
      start,
      rig.is_finished ? now() : Math.max(now(), start + Math.min(this.period.span, 10 * MINUTE)),
    ];
  }

  show(period = this.period) {
    this.period = period;
    this.#isStale = true;
    this.update();
  }

  /** A fast simulation has more samples than the live values carry, so its plots are always loaded anew. */
  async update() {
    const follows = !this.period.range && !rig.is_finished;
    if (this.#data && follows && !isFast()) this.#append();
    this.#isStale ||= this.#visit !== state.visit;
    const isDue = follows && !document.hidden && Date.now() - this.#drawnAt > REDRAW_MS;
    if (this.#isBusy || !state.connected || !this.#plots.length || !(this.#isStale || isDue)) return;
    this.#isBusy = true;
    const mustLoad = this.#isStale || !this.#data || isFast() || Date.now() - this.#loadedAt > RELOAD_MS;
    [this.#isStale, this.#visit] = [false, state.visit];
    let problem = "";
    try {
      await Promise.all([loadPlotly(), mustLoad && this.#load()]);
      if (!this.#isStale) await this.#draw(follows && isFast() ? this.#data.end - now() : 0);
      problem = this.#data.warnings.map((warning) => ` ✕ ${warning}`).join("");
    } catch (error) {
      [this.#data, problem] = [null, ` ✕ Not up to date: ${error.message}`];
    }
    for (const plot of this.#plots) setText(plot.problem, problem);
    [this.#isBusy, this.#drawnAt] = [false, Date.now()];
    if (this.#isStale) this.update();
  }

  async #load() {
    const names = [...new Set(this.#plots.flatMap(({ trend }) => signalsFor(trend)))];
    const [start, end] = this.range();
    const period = {
      from: new Date(start - (isFast() ? rig.speed * 1000 || 0 : 0)).toISOString(),
      points: POINTS,
    };
    if (this.period.range) period.to = new Date(end).toISOString();
    const data = { signals: {}, fits: [] };
    while (names.length) {
      const part = await get("history", { ...period, signals: names.splice(0, SIGNALS_PER_QUERY) });
      Object.assign(data, part, {
        signals: { ...data.signals, ...part.signals },
        fits: [...data.fits, ...part.fits],
      });
    }
    if (state.visit > 1 && !this.period.range && data.end < state.since) markOutage(data);
    [this.#data, this.#loadedAt] = [data, Date.now()];
  }

  #append() {
    // A hidden page loads nothing, and must not grow without end.
    if (!state.connected || Date.now() - this.#loadedAt > 2 * RELOAD_MS) return;
    for (const [name, { time, value }] of Object.entries(this.#data.signals)) {
      const reading = state.values[name];
      const moment = Date.parse(reading.time);
      if (moment <= (time.at(-1) ?? this.range()[0])) continue;
      time.push(moment);
      value.push(reading.value);
    }
    this.#data.fits.push(...state.events.filter((event) => event.kind === "our"));
    this.#data.end = now();
  }

  /** `lag` is how far the data is behind the rig's clock. */
  async #draw(lag) {
    const range = this.range();
    if (range[0] > beginning()) range.splice(0, 2, range[0] + lag, range[1] + lag);
    for (const { trend, area } of [...this.#plots]) {
      if (!area.isConnected || this.#isStale || area.matches(":active")) continue;
      const isNew = !area.data;
      await Plotly.react(area, figureOf(trend, this.#data, range, Boolean(this.onZoom)));
      if (isNew && this.onZoom) area.on?.("plotly_relayout", (change) => this.#zoomed(change));
      await new Promise((resolve) => setTimeout(resolve)); // a click need not wait for all of them
    }
  }

  #zoomed(change) {
    const ends = [change["xaxis.range[0]"], change["xaxis.range[1]"]];
    // Plotly gives local time, and leaves out what is zero.
    const parse = (text) =>
      new Date((text + "0000-00-00 00:00".slice(text.length)).replace(" ", "T")).getTime();
    if (ends.every(Boolean)) this.onZoom(ends.map(parse));
  }
}

let chosenSpan = null;

/** `add` each trend, and then `start`, which gives the buttons that choose the period. */
export function liveTrends() {
  const plots = new Plots();
  plots.period = { span: chosenSpan ?? (rig.is_finished ? Infinity : 2 * HOUR) };
  function choose(span) {
    chosenSpan = span;
    plots.show({ span });
  }
  function start() {
    watch(() => plots.update());
    return choices("Period", WINDOWS, plots.period.span, choose);
  }
  return { add: (trend) => plots.add(trend), start };
}
