// From recorded lines to plotly's traces and layout.

import { isSet, label, unitOf } from "./format.js";
import { rig } from "./store.js";

const MOST_SHADES = 400;
const SHORTEST_GAP_MS = 60000;
const DASHES = ["solid", "dash", "dot"];

let loading;

/** Fetched only when a plot is first wanted, so that the numbers are there at once. */
export function loadPlotly() {
  loading ??= new Promise((resolve, reject) => {
    const onerror = () => {
      loading = null;
      reject(new Error("the plots could not be loaded"));
    };
    document.head.append(
      Object.assign(document.createElement("script"), {
        src: "static/plotly.min.js",
        onload: resolve,
        onerror,
      }),
    );
  });
  return loading;
}

const colour = (name) => getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
// Plotly follows tags and links in its texts.
const plain = (text) => text.replaceAll("&", "&amp;").replaceAll("<", "&lt;");

export const signalsFor = (trend) =>
  [...trend.signals, ...trend.targets, trend.fits, trend.shade].filter(Boolean);

const asColumns = (points) => ({ x: points.map(([x]) => x), y: points.map(([, y]) => y) });

/** A held value stands until the next one, until a gap, or until `end`. */
function steps({ time, value }, end) {
  return asColumns(
    time.flatMap((moment, index) => [
      [moment, value[index]],
      [time[index + 1] ?? end, value[index]],
    ]),
  );
}

/** A pause that is far longer than usual is a gap, also where nothing was marked as bad. */
function samples({ time, value }) {
  const pauses = time.slice(1).map((moment, index) => moment - time[index]);
  const usual = [...pauses].sort((a, b) => a - b)[Math.floor(pauses.length * 0.8)];
  const isGap = (index) => pauses[index] > Math.max(10 * usual, SHORTEST_GAP_MS);
  return asColumns(
    time.flatMap((moment, index) => [[moment, value[index]], ...(isGap(index) ? [[moment, null]] : [])]),
  );
}

function line(name, data, style, showlegend = true) {
  const signal = rig.signals[name];
  const curve = data.signals[name];
  const { x, y } = signal.held ? steps(curve, data.end) : samples(curve);
  const isSparse = !signal.held && isSet(signal); // lab results and doses
  // A line cannot show a sample that stands alone between two gaps.
  const alone = signal.held
    ? []
    : y.flatMap((value, i) => (value !== null && y[i - 1] == null && y[i + 1] == null ? [i] : []));
  const trace = {
    x,
    y: signal.type === "switch" ? y.map((on) => (on === null ? null : on ? "on" : "off")) : y,
    showlegend,
    name: plain(label(name)),
    mode: isSparse ? "markers" : "lines",
    marker: { size: 5, color: style.color },
    line: { width: 1.4, ...style },
    hovertemplate: `%{y} ${plain(unitOf(signal))}<extra>%{fullData.name}</extra>`,
  };
  const dots = {
    ...trace,
    x: alone.map((i) => x[i]),
    y: alone.map((i) => trace.y[i]),
    mode: "markers",
    showlegend: false,
  };
  return isSparse || !alone.length ? [trace] : [trace, dots];
}

/** When in a fit something was, from its elapsed seconds. */
const timeIn = (fit, seconds) => Date.parse(fit.time) + (seconds - fit.elapsed_s) * 1000;
const fitsOf = (name, data) => data.fits.filter((fit) => fit.data.signal === name);

/** Over each fitted stretch, a line that falls by the OUR which was reported, so that a poor fit shows. */
function fittedStretches(trend, data) {
  const { time, value } = data.signals[trend.signals[0]];
  const points = fitsOf(trend.fits, data).flatMap((fit) => {
    const [start, end] = [timeIn(fit, fit.data.start_s), timeIn(fit, fit.data.end_s)];
    const fall = (moment) => (fit.data.our * (moment - start)) / 3600e3;
    const inside = [...time.keys()].filter(
      (index) => time[index] >= start && time[index] <= end && value[index] !== null,
    );
    const top = inside.reduce((sum, index) => sum + value[index] + fall(time[index]), 0) / inside.length;
    return inside.length < 3
      ? []
      : [
          [start, top],
          [end, top - fall(end)],
          [end, null],
        ];
  });
  return {
    ...asColumns(points),
    name: "fit",
    mode: "lines",
    line: { width: 8, color: colour("fit") },
    hoverinfo: "skip",
  };
}

function respirogram(name, data) {
  const { time, value } = data.signals[name];
  const fits = fitsOf(name, data);
  const errorAt = (moment) =>
    fits.find((fit) => Math.abs(timeIn(fit, fit.data.time_s) - moment) < 1000)?.data.stderr ?? null;
  return {
    x: [...time],
    y: [...value],
    name: "OUR ± standard error",
    mode: "lines+markers",
    line: { width: 0.7, color: colour("quiet") },
    marker: { size: time.length > 100 ? 3 : 7, color: colour("pen") },
    error_y: {
      array: time.map(errorAt),
      thickness: 1.2,
      width: time.length > 100 ? 0 : 4,
      color: colour("pen"),
    },
    hovertemplate: `%{y} ${plain(rig.signals[name].unit)}<extra></extra>`,
  };
}

/** A band for each phase but the first, which is the usual one. Hatching tells them apart without colour. */
function shades(name, data) {
  const { time, value, thinned } = data.signals[name];
  if (thinned || time.length > MOST_SHADES) return [];
  return rig.signals[name].choices.slice(1).flatMap((phase, order) => {
    const spans = time.flatMap((start, index) =>
      value[index] === phase ? [[start, time[index + 1] ?? data.end]] : [],
    );
    return !spans.length
      ? []
      : {
          x: spans.flatMap(([start, end]) => [start, start, end, end, start, null]),
          y: spans.flatMap(() => [0, 1, 1, 0, 0, null]),
          yaxis: "y2",
          name: plain(phase),
          mode: "none",
          fill: "toself",
          hoverinfo: "skip",
          fillcolor: colour(order ? "shade" : "shade-strong"),
          ...(order > 1 && { fillpattern: { shape: "/", fgcolor: colour("line") } }),
        };
  });
}

export function figureOf(trend, data, range, canZoom) {
  const [first] = trend.signals;
  const signal = rig.signals[first];
  const traces = [
    trend.shade ? shades(trend.shade, data) : [],
    trend.fits ? fittedStretches(trend, data) : [],
    trend.targets
      .flatMap((name) =>
        line(name, data, { color: colour("quiet"), dash: "dot", width: 1 }, name === trend.targets[0]),
      )
      .map((trace) => ({ ...trace, name: trend.targets.length > 1 ? "band" : "setpoint" })),
    trend.is_our
      ? respirogram(first, data)
      : trend.signals.flatMap((name, index) =>
          line(
            name,
            data,
            { color: colour(index ? "ink" : "pen"), dash: DASHES[index] },
            trend.signals.length > 1,
          ),
        ),
  ].flat();
  const isTouched = matchMedia("(pointer: coarse)").matches; // a finger on a plot must scroll the page
  const axis = { gridcolor: colour("grid"), zeroline: false, fixedrange: true, tickfont: { size: 11 } };
  const words = signal.type === "switch" ? ["off", "on"] : signal.choices;
  const scale = words.length
    ? { type: "category", categoryarray: words, range: [-0.3, words.length - 0.7] }
    : { type: "linear", tickmode: "auto", nticks: 6, range: valueRange(trend, traces, canZoom) };
  const layout = {
    margin: { l: canZoom ? 64 : 44, r: 8, t: 22, b: 34, autoexpand: false },
    paper_bgcolor: "transparent",
    plot_bgcolor: "transparent",
    font: { family: "system-ui, sans-serif", color: colour("quiet"), size: 11 },
    xaxis: {
      ...axis,
      type: "date",
      range: [...range],
      fixedrange: !canZoom || isTouched,
      nticks: innerWidth < 640 ? 4 : 6,
      tickangle: 0,
      hoverformat: "%Y-%m-%d %H:%M:%S",
    },
    yaxis: { ...axis, ...scale, overlaying: trend.shade && traces[0].yaxis ? "y2" : undefined },
    yaxis2: { range: [0, 1], visible: false, fixedrange: true },
    showlegend: true,
    dragmode: canZoom && !isTouched && "zoom",
    hovermode: "x",
    legend: {
      orientation: "h",
      x: 1,
      xanchor: "right",
      y: 1,
      yanchor: "bottom",
      itemclick: false,
      itemdoubleclick: false,
      bgcolor: "transparent",
    },
  };
  return {
    data: traces,
    layout,
    config: { displayModeBar: false, responsive: true, doubleClick: false, showTips: false },
  };
}

function valueRange(trend, traces, showsAll) {
  const signal = rig.signals[trend.signals[0]];
  const values = traces.flatMap((trace) => (trace.yaxis ? [] : trace.y)).filter((value) => value !== null);
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min(...values), Math.max(...values)];
  // The depth of a backwash would flatten the rise of TMP, which is what an operator looks for.
  if (trend.shade && !showsAll && high > 1) return [-0.1 * high, 1.15 * high];
  if (trend.is_our || (signal.held && !isSet(signal)))
    return [Math.min(low, 0) - 0.03 * Math.abs(high || 1), high > 0 ? 1.3 * high : 1];
  // Noise in the last digit of a steady reading must not fill the plot.
  const half = Math.max(0.55 * (high - low), 0.02 * Math.abs(high)) || 1;
  return [(low + high) / 2 - half, (low + high) / 2 + half];
}
