// Choosing a recipe, following it, answering its prompts, and its results.

import { command } from "./api.js";
import { action, ask, control, toast } from "./dialog.js";
import { card, field, h, redraw, select, setChildren, setText } from "./dom.js";
import { apparatusOf, duration, label, moment } from "./format.js";
import { eventList } from "./logbook.js";
import { now, rig, state, titleOf, watch } from "./store.js";

const FRESH_MS = 86400e3; // older results are folded

const statusOf = (apparatus) =>
  Object.entries(state.blocks).find(
    ([name, status]) => apparatusOf(name) === apparatus && "recipe" in status,
  )?.[1] ?? {};

export function recipePanel(apparatus) {
  const results = () =>
    eventList({ kinds: "result", apparatus, limit: 3 }, result, rig.is_finished ? "No results." : "");
  if (rig.is_finished) return rig.layout[apparatus].has_recipes && card("Results of recipes", results());
  if (!Object.keys(rig.recipes[apparatus] ?? {}).length) return null;
  const [body, left] = [h("div"), h("span")];
  watch(() => {
    const { recipe, step, step_number: number, steps, paused, left_s: leftS } = statusOf(apparatus);
    setText(left, paused ? " · paused" : leftS == null ? "" : ` · ${duration(leftS)} left`);
    redraw(body, [recipe, step, number, paused], () => {
      if (!recipe) {
        return h(
          "div",
          { class: "row" },
          h("span", { class: "grow quiet" }, "None is running."),
          control("Choose…", () => choose(apparatus)),
        );
      }
      return [
        h("p", {}, h("b", {}, recipe), ` · step ${number} of ${steps}`, left),
        h("progress", { value: number - 1, max: steps }),
        h("p", {}, step),
        h(
          "div",
          { class: "buttons" },
          paused ? action("Resume", `${apparatus}.resume`) : action("Pause", `${apparatus}.pause`),
          action("Skip", `${apparatus}.skip`, {
            question: "Leave the step that is running, and go on with the next?",
          }),
          action("Abort", `${apparatus}.abort`, { question: `End ${recipe}, and put back what it changed?` }),
        ),
      ];
    });
  });
  return card("Recipe", body, results());
}

function choose(apparatus) {
  const recipes = rig.recipes[apparatus];
  const details = h("div");
  const menu = select(
    { onchange: describe },
    Object.keys(recipes).map((name) => [name, name]),
  );
  function describe() {
    const { description, parameters } = recipes[menu.value];
    const fields = Object.entries(parameters).map(([name, value]) =>
      field(label(name), h("input", { name, value, required: true })),
    );
    setChildren(details, h("p", {}, description), h("div", { class: "fields" }, fields));
  }
  describe();
  ask(`Recipe for ${titleOf(apparatus)}`, [field("Recipe", menu), details], "Start", (options) =>
    command("do", `${apparatus}.recipe`, menu.value, options),
  );
}

export function promptNotice(apparatus) {
  const element = h("div");
  watch(() =>
    redraw(element, statusOf(apparatus).prompt ?? null, (prompt) => {
      if (!prompt) return null;
      const ago = h("input", {
        placeholder: "just now",
        size: 8,
        disabled: !rig.may_operate,
        title: "If it was done earlier: how long ago, such as 2 min",
      });
      const confirm = async (choice) =>
        toast(
          await command("do", `${apparatus}.confirm`, choice, ago.value ? { ago: ago.value } : {}),
          "Confirmed",
        );
      const answers = prompt.choices.length ? prompt.choices : [null];
      return h(
        "div",
        { class: "notice prompt", role: "alert" },
        h("b", {}, "Your turn"),
        h("span", { class: "grow" }, prompt.text),
        h("label", {}, h("small", {}, "How long ago "), ago),
        answers.map((choice) => control(choice ?? "Done", () => confirm(choice), { class: "primary" })),
      );
    }),
  );
  return element;
}

function result({ time, data }) {
  const digits = (number) => (number == null ? "?" : String(Number(number.toPrecision(3))));
  const rows = Object.entries(data.results).map(([name, { value, low, high, unit }]) =>
    h(
      "tr",
      {},
      h("td", {}, name, h("small", {}, ` ${unit}`)),
      h("td", {}, h("b", {}, digits(value))),
      h(
        "td",
        { class: "quiet", title: "95 % interval" },
        low == null && high == null ? "" : `${digits(low)} to ${digits(high)}`,
      ),
    ),
  );
  return h(
    "details",
    { class: "result", open: now() - Date.parse(time) < FRESH_MS },
    h("summary", {}, h("b", {}, data.analysis), h("small", {}, ` ${moment(time)}`)),
    rows.length ? h("table", {}, rows) : h("p", {}, "No result."),
    data.warnings.map((warning) => h("p", {}, h("small", {}, `▲ ${warning}`))),
  );
}
