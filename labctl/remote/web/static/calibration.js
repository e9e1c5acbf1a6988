// Calibrating. The daemon says what to do and what may be sent next, so one dialog serves every kind.

import { command, get } from "./api.js";
import { control, openDialog, showAnswer } from "./dialog.js";
import { button, field, h, redraw, setText } from "./dom.js";
import { apparatusOf, duration, label } from "./format.js";
import { rig, state, titleOf, watch } from "./store.js";

const LOOK_EVERY_MS = 700;

/** Call `show` with the dialogs of an apparatus, now and whenever one of them moves on. */
function followDialogs(apparatus, show) {
  if (!rig.actions[`${apparatus}.calibrate`]) return;
  let visit = null;
  watch(async () => {
    if (visit === state.visit && !state.events.some((event) => event.kind.startsWith("calibrat"))) return;
    visit = state.visit;
    const dialogs = await get("calibrate").catch(() => null);
    if (dialogs) show(Object.values(dialogs).filter(({ signal }) => apparatusOf(signal) === apparatus));
    else visit = null;
  });
}

export function calibrationRows(apparatus) {
  if (!rig.actions[`${apparatus}.calibrate`]) return [];
  const rows = h("div");
  followDialogs(apparatus, (dialogs) =>
    redraw(
      rows,
      dialogs.map(({ signal, in_force: inForce }) => [signal, inForce]),
      (facts) =>
        facts.map(([signal, inForce]) =>
          h(
            "div",
            { class: "row", "data-calibrate": signal },
            h(
              "div",
              { class: "grow" },
              h("div", {}, label(signal)),
              h("small", {}, inForce ?? "No calibration is in force."),
            ),
            control("Calibrate…", () => calibrate(signal)),
          ),
        ),
    ),
  );
  return [rows];
}

export function calibrationNotice(apparatus) {
  const element = h("div");
  followDialogs(apparatus, (dialogs) =>
    redraw(
      element,
      dialogs.filter(({ stage }) => stage !== "idle").map(({ signal }) => signal),
      (signals) =>
        signals.map((signal) =>
          h(
            "div",
            { class: "notice manual" },
            h("b", {}, "Calibrating"),
            h("span", { class: "grow" }, `${label(signal)} is out of service`),
            control("Go on…", () => calibrate(signal)),
          ),
        ),
    ),
  );
  return element;
}

function calibrate(signal) {
  const [instruction, reading, result, steps] = [h("p"), h("p", { class: "live-reading" }), h("p"), h("div")];
  const outcome = h("p", { class: "answer", role: "alert" });
  const close = h(
    "div",
    { class: "buttons" },
    button("Hide", () => dialog.close(), { title: "A calibration that has begun goes on" }),
  );
  const dialog = openDialog(
    `Calibrate ${label(signal)} · ${titleOf(signal)}`,
    instruction,
    reading,
    h("b", {}, result),
    steps,
    outcome,
    close,
  );
  let sent = 0;

  async function send(event, step) {
    event.preventDefault();
    sent++;
    const answer = await command("do", `${apparatusOf(signal)}.calibrate`, signal, {
      ...Object.fromEntries(new FormData(event.target)),
      step,
    });
    outcome.textContent = "";
    if (answer.ok) show(answer.value);
    else showAnswer(outcome, answer);
  }

  function show(stage) {
    setText(instruction, stage.instruction);
    setText(result, stage.result ?? "");
    setText(
      reading,
      [readingText(stage), stage.wait_s != null && `${duration(stage.wait_s)} left`]
        .filter(Boolean)
        .join(" · "),
    );
    redraw(steps, [stage.instruction, stage.next.map((each) => each.label)], () =>
      stage.next.map((each, index) => stepForm(each, index, send)),
    );
    stage.next.forEach((each, index) => {
      const form = steps.children[index];
      form.querySelector("button").disabled = each.needs_stable && !stage.reading?.stable;
      // A default may follow a live reading, and it stops doing so in a field that was typed in.
      for (const { name, default: value } of each.fields) form.elements[name].defaultValue = value ?? "";
    });
  }

  async function look() {
    const before = sent;
    const dialogs = await get("calibrate").catch(() => null);
    if (!dialogs) setText(reading, "No connection");
    else if (before === sent) show(dialogs[signal]);
    if (dialog.open) setTimeout(look, LOOK_EVERY_MS);
  }
  look();
}

function readingText({ reading, next }) {
  if (!reading) return "";
  if (reading.value === null) return "No reading";
  const steadiness = !next.some((each) => each.needs_stable)
    ? ""
    : reading.stable
      ? " · ✓ stable"
      : " · settling…";
  return `${Number(reading.value.toPrecision(5))} ${reading.unit}${steadiness}`;
}

function stepForm({ step, label: text, fields }, index, send) {
  return h(
    "form",
    { "data-step": step, onsubmit: (event) => send(event, step) },
    fields.map(({ name, label: meaning, unit, minimum, maximum }) =>
      field(
        meaning,
        h("input", { name, required: true, autocomplete: "off" }),
        `${minimum} to ${maximum} ${unit}`,
      ),
    ),
    h("button", { class: `step ${index ? "" : "primary"}` }, text),
  );
}
