// The panels beside the trends: setpoints, outputs, blocks and lab results.

import { command } from "./api.js";
import { calibrationRows } from "./calibration.js";
import { action, ask, control, showAnswer } from "./dialog.js";
import { choices, field, h, redraw, select, setChildren, setText } from "./dom.js";
import { apparatusOf, figure, label, limits, quantity, shortName, unitOf } from "./format.js";
import { isPulse, modeOf, openOutput, outputText } from "./outputs.js";
import { rig, signalsOf, state, valueOf, watch } from "./store.js";

// These have buttons of their own elsewhere.
const PLACED =
  "start stop estop reset acknowledge shelve unshelve note recipe pause resume skip abort confirm calibrate".split(
    " ",
  );

/** On a narrow screen no tab is open at first, so that the trends are not pushed far down. */
export function operatingPanel(apparatus) {
  const setpoints = signalsOf(apparatus, (signal) => signal.role === "setpoint" && signal.held);
  setpoints.sort((a, b) => a.endsWith("_pulse_volume") - b.endsWith("_pulse_volume"));
  const tabs = Object.entries({
    Setpoints: setpoints.map(entry),
    Outputs: signalsOf(apparatus, (signal) => signal.role === "output").map(outputRow),
    Controls: controlRows(apparatus),
    Lab: signalsOf(apparatus, (signal) => signal.role === "setpoint" && !signal.held).map(entry),
    Calibrate: calibrationRows(apparatus),
  }).filter(([, rows]) => rows.length);
  if (!tabs.length) return null;
  const body = h("div");
  const show = (rows) => setChildren(body, rows);
  const first = matchMedia("(min-width: 1000px)").matches ? tabs[0][1] : null;
  const buttons = choices(
    "Operate",
    tabs.map(([title, rows]) => [rows, title]),
    first,
    show,
  );
  buttons.classList.add("tabs");
  show(first);
  return h("section", { class: "card" }, buttons, body);
}

function entryField(name) {
  const signal = rig.signals[name];
  const attributes = { id: name, disabled: !rig.may_operate, autocomplete: "off", required: true };
  if (signal.type === "number")
    return h("input", { ...attributes, inputmode: signal.minimum >= 0 ? "decimal" : "text" });
  return select(
    attributes,
    (signal.type === "switch" ? ["on", "off"] : signal.choices).map((word) => [word, word]),
  );
}

/** What was typed counts only once it is sent. Until then the row says what is really in force. */
function entry(name) {
  const signal = rig.signals[name];
  const input = entryField(name);
  const [hint, outcome] = [h("small"), h("p", { class: "answer", role: "status" })];
  const submit = h("button", { disabled: true, "aria-label": `Set ${label(name)}` }, "Set");
  function show() {
    const value = valueOf(name);
    const standing =
      value === null ? "none yet" : (!signal.held || !submit.disabled) && `now ${quantity(signal, value)}`;
    setText(hint, [standing, signal.description, signal.held && limits(signal)].filter(Boolean).join(" · "));
    const text = signal.held ? figure(signal, value) : "";
    if (submit.disabled && input.value !== text) input.value = text;
  }
  function edit(isEdited) {
    submit.disabled = !isEdited;
    form.classList.toggle("edited", isEdited);
    outcome.textContent = "";
  }
  async function onsubmit(event) {
    event.preventDefault();
    const answer = await command("set", name, input.value);
    if (answer.ok) {
      state.values[name] = { ...state.values[name], value: answer.value, quality: "good", time: state.time };
      edit(false);
    }
    showAnswer(outcome, answer, `Set to ${quantity(signal, answer.value)}`);
    show();
  }
  const onkeydown = (event) => event.key === "Escape" && edit(false);
  const form = h(
    "form",
    { class: "entry", "data-signal": name, onsubmit, onkeydown, oninput: () => edit(true) },
    h("label", { for: name }, label(name)),
    input,
    h("span", { class: "unit" }, unitOf(signal)),
    submit,
    hint,
    outcome,
  );
  watch(show);
  return form;
}

function outputRow(name) {
  const [value, why] = [h("b"), h("small")];
  const row = h(
    "div",
    { class: "row", "data-output": name },
    h("div", { class: "grow" }, h("div", {}, label(name)), why),
    value,
    control(isPulse(name) ? "Dose…" : "Manual…", () => openOutput(name)),
  );
  watch(() => {
    const [mode, reason] = modeOf(name);
    row.dataset.mode = mode;
    setText(value, outputText(name));
    setText(why, reason || rig.signals[name].description);
  });
  return row;
}

function controlRows(apparatus) {
  if (rig.is_finished) return [];
  const actions = Object.keys(rig.actions).filter(
    (name) => apparatusOf(name) === apparatus && !PLACED.includes(shortName(name)),
  );
  return [...Object.entries(rig.layout[apparatus].blocks).map(blockRow), ...actions.map(actionRow)];
}

function blockRow([name, block]) {
  const row = h("div", { class: "row" });
  const [apparatus, drives] = [apparatusOf(name), block.outputs.map(label).join(", ")];
  const question = `Stop ${label(name)}?${drives && ` These go to their safe values: ${drives}.`}`;
  watch(() =>
    redraw(row, valueOf(block.running), (runs) => [
      h("div", { class: "grow" }, h("div", {}, label(name)), h("small", {}, drives)),
      runs ? h("span", { class: "quiet" }, "running") : h("b", {}, "stopped"),
      runs
        ? action("Stop", `${apparatus}.stop`, { value: name, question })
        : action("Start", `${apparatus}.start`, { value: name }),
    ]),
  );
  return row;
}

function actionRow(name) {
  const { description } = rig.actions[name];
  const content = () => [
    h("p", {}, description),
    field("Argument, if it takes one", h("input", { name: "value", autocomplete: "off" })),
  ];
  const open = () => ask(label(name), content(), "Carry out", ({ value }) => command("do", name, value));
  return h(
    "div",
    { class: "row" },
    h("small", { class: "grow clipped" }, description),
    control(`${label(name)}…`, open),
  );
}
