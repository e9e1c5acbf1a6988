// An apparatus at a glance: its key numbers, its phases, and whatever is not as usual.

import { calibrationNotice } from "./calibration.js";
import { action } from "./dialog.js";
import { h, redraw, setText } from "./dom.js";
import { apparatusOf, duration, figure, label, quantity, unitOf } from "./format.js";
import { backToAuto, modeOf } from "./outputs.js";
import { promptNotice } from "./recipes.js";
import { now, rig, state, valueOf, watch } from "./store.js";

export const keyNumbers = (numbers) => h("div", { class: "numbers" }, numbers.map(keyNumber));

/** Whether a signal comes only now and then, and is not due. */
const isAwaited = (name) =>
  state.values[name].quality === "stale" && rig.layout[apparatusOf(name)]?.occasional.includes(name);

function keyNumber({ signal: name, targets }) {
  const signal = rig.signals[name];
  const [value, remark] = [h("span", { class: "value" }), h("small")];
  const tile = h(
    "a",
    { class: "number", href: `#history/${name}`, title: signal.description, "data-signal": name },
    h("span", { class: "name" }, label(name)),
    h("span", {}, value, " ", h("span", { class: "unit" }, unitOf(signal))),
    remark,
  );
  watch(() => {
    const reading = state.values[name];
    const age = (now() - Date.parse(reading.time)) / 1000;
    const quality = isAwaited(name) ? "awaited" : reading.quality;
    const aim = targets.map((target) => figure(rig.signals[target], valueOf(target))).join(" to ");
    const flaw = { stale: "? stale", bad: "✕ bad", awaited: "none at present" }[quality];
    tile.dataset.quality = quality;
    setText(value, figure(signal, reading.value));
    setText(remark, flaw ?? (aim ? `set to ${aim}` : !signal.held && age > 30 ? `${duration(age)} ago` : ""));
  });
  return tile;
}

const ownOf = (table, apparatus) => Object.entries(table).filter(([name]) => apparatusOf(name) === apparatus);

export function phases(apparatus) {
  const element = h("div", { class: "phases" });
  const { blocks } = rig.layout[apparatus];
  watch(() => {
    const shown = ownOf(state.blocks, apparatus)
      .filter(([name, status]) => (status.phase || status.recipe) && valueOf(blocks[name]?.running) !== false)
      .map(([name, status]) => [
        status.recipe ? `Recipe ${status.recipe}` : label(name),
        status.phase ?? (status.paused ? "paused" : `step ${status.step_number} of ${status.steps}`),
        status.left_s == null ? "" : `${duration(status.left_s)} left`,
      ]);
    redraw(element, shown, () =>
      shown.map(([name, phase, left]) =>
        h("span", { class: "phase" }, h("small", {}, name), h("span", {}, h("b", {}, phase), " ", left)),
      ),
    );
  });
  return element;
}

const notice = (kind, word, text, ...buttons) =>
  h("div", { class: `notice ${kind}` }, h("b", {}, word), h("span", { class: "grow" }, text), buttons);

export function notices(apparatus) {
  if (rig.is_finished) return null;
  const [stops, manual] = [h("div"), h("div")];
  watch(() => {
    redraw(stops, stopFacts(apparatus), (facts) => stopNotices(apparatus, facts));
    const overrides = ownOf(state.manual, apparatus);
    redraw(
      manual,
      overrides.map(([name, { value }]) => [name, value, modeOf(name)[0] === "held"]),
      (facts) => facts.map(manualNotice),
    );
    overrides.forEach(([, each], index) =>
      setText(manual.querySelectorAll("time")[index], duration(each.left_s)),
    );
  });
  return h("div", { class: "notices" }, promptNotice(apparatus), calibrationNotice(apparatus), stops, manual);
}

function manualNotice([name, value, isHeld]) {
  const text = [
    `${label(name)} is set to ${quantity(rig.signals[name], value)} for another `,
    h("time"),
    isHeld && ", but it is held",
  ];
  return notice("manual", "Manual", text, backToAuto(name));
}

function stopFacts(apparatus) {
  const isOwn = (name) => apparatusOf(name) === apparatus;
  const holds = state.holds
    .filter((hold) => hold.subject.startsWith("rig.") || [hold.subject, ...hold.outputs].some(isOwn))
    .map(({ left_s, ...hold }) => hold);
  const of = (...owners) => holds.filter((hold) => owners.includes(hold.owner));
  return {
    emergency: of("emergency stop").length > 0,
    // A recipe that holds several blocks has one reason for them all, and a calibration has its own notice.
    holding: [...new Map(of("restart", "interlock", "failure", "recipe").map((h) => [wordsOf(h), h])).values()],
    stopped: of("operator")
      .map((hold) => hold.subject)
      .filter((name) => rig.layout[apparatus].blocks[name]?.autostart),
  };
}

const HEADINGS = { restart: "In doubt", interlock: "Interlock", failure: "Failed", recipe: "Recipe" };

function wordsOf({ owner, subject, reason, release }) {
  const what = owner === "interlock" ? `${label(subject)} holds outputs safe: ${reason}` : reason;
  return `${what}. Released ${release}.`.replaceAll("`", "");
}

function holdNotice(hold) {
  const [verb, named] = hold.actions[0]?.split(" ") ?? [];
  const value = hold.owner === "restart" ? named : hold.subject;
  const button = verb && action(label(verb), `${hold.subject.split(".")[0]}.${verb}`, { value });
  return notice(hold.owner === "recipe" ? "stopped" : "stop", HEADINGS[hold.owner], wordsOf(hold), button);
}

function stopNotices(apparatus, { emergency, holding, stopped }) {
  if (emergency) {
    const text = "Every output is at its safe value. Reset when the cause has gone, and then start.";
    return notice("stop", "Emergency stop", text, action("Reset", `${apparatus}.reset`));
  }
  const usual = Object.values(rig.layout[apparatus].blocks).filter((block) => block.autostart);
  const what =
    stopped.length === usual.length ? "Nothing is being controlled." : stopped.map(label).join(", ");
  return [
    holding.map(holdNotice),
    stopped.length > 0 && notice("stopped", "Stopped", what, action("Start", `${apparatus}.start`)),
  ];
}
