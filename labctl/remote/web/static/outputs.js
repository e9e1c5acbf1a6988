// Working an output by hand.

import { command } from "./api.js";
import { ask, closeDialog, control, toast } from "./dialog.js";
import { field, h, select } from "./dom.js";
import { apparatusOf, duration, figure, label, limits, quantity } from "./format.js";
import { rig, state, titleOf, valueOf } from "./store.js";

/** A pulse output gives doses, and has no value that stands. */
export const isPulse = (name) => !rig.signals[name].held;

function whoHolds({ owner, subject, reason }) {
  if (owner === "emergency stop") return owner;
  return `${owner === "interlock" ? `interlock ${label(subject)}` : `the ${owner}`}: ${reason}`;
}

/** Who decides this output at present, as a keyword and a sentence. */
export function modeOf(name) {
  const manual = state.manual[name];
  const holds = state.holds.filter((hold) => hold.outputs.includes(name) && !hold.admits.includes(manual?.by));
  const told = holds.map((hold) => `Held by ${whoHolds(hold)}. Released ${hold.release}.`);
  if (holds.length) return ["held", told.join(" ").replaceAll("`", "")];
  if (manual) return ["manual", `Manual for ${duration(manual.left_s)}`];
  return valueOf(name) === null && !isPulse(name)
    ? ["unknown", "Unknown: its device does not answer"]
    : ["auto", ""];
}

export function outputText(name) {
  if (!isPulse(name)) return quantity(rig.signals[name], valueOf(name));
  return `Σ ${quantity(rig.signals[`${name}_volume`], valueOf(`${name}_volume`))}`;
}

export const backToAuto = (name) =>
  control("Back to auto", async () => {
    closeDialog();
    toast(await command("set", name, "auto"), `${label(name)} is in automatic`);
  });

export function openOutput(name) {
  if (!rig.may_operate) return;
  const signal = rig.signals[name];
  const about = [
    h("p", { class: "quiet" }, `${titleOf(name)} · ${signal.description}`),
    h("p", {}, h("b", {}, `Now ${outputText(name)}. `), modeOf(name)[1]),
  ];
  const send = ({ value, ...options }) => command("set", name, value, options);
  const number = (value) => h("input", { name: "value", value, required: true, autocomplete: "off" });
  if (isPulse(name)) {
    const volume = field("Volume", number(valueOf(`${name}_pulse_volume`)), limits(signal));
    return ask(`${label(name)}: one dose`, [about, volume], "Dose", send);
  }
  const value =
    signal.type === "switch"
      ? select(
          { name: "value" },
          [
            ["on", "on"],
            ["off", "off"],
          ],
          figure(signal, !valueOf(name)),
        )
      : number(valueOf(name));
  const expiry = h("input", {
    name: "for",
    value: `${rig.layout[apparatusOf(name)].manual_s / 60} min`,
    required: true,
  });
  const fields = [
    field("Value", value, limits(signal)),
    field("For", expiry, "Then it goes back to automatic. Interlocks still act."),
  ];
  return ask(
    `${label(name)}: manual override`,
    [about, fields],
    "Override",
    send,
    state.manual[name] && backToAuto(name),
  );
}
