// The overview, and the page of one apparatus.

import { operatingPanel } from "./controls.js";
import { diagram } from "./diagram.js";
import { action } from "./dialog.js";
import { card, h } from "./dom.js";
import { recipePanel } from "./recipes.js";
import { rig } from "./store.js";
import { keyNumbers, notices, phases } from "./summary.js";
import { liveTrends } from "./trends.js";

export function overviewPage() {
  const trends = liveTrends();
  const cards = Object.entries(rig.layout).map(([name, layout]) =>
    h(
      "section",
      { class: "card summary" },
      h(
        "div",
        { class: "heading" },
        h("h2", {}, h("a", { href: `#apparatus/${name}` }, `${layout.title} ›`)),
        phases(name),
      ),
      notices(name),
      h(
        "div",
        { class: "glance" },
        keyNumbers(layout.numbers.slice(0, 6)),
        layout.trends.slice(0, 2).map(trends.add),
      ),
    ),
  );
  return [h("div", { class: "heading" }, h("h1", {}, "Overview"), trends.start()), cards];
}

export function apparatusPage(name) {
  const layout = rig.layout[name];
  const trends = liveTrends();
  const plots = h("div", { class: "trends" }, layout.trends.map(trends.add));
  const question = `Every control of ${layout.title} stops, its outputs go to their safe values, and a running recipe ends.`;
  const startAndStop = h(
    "div",
    { class: "buttons" },
    action("Start", `${name}.start`),
    action("Stop", `${name}.stop`, { question }),
  );
  const tanks = Object.values(layout.tanks);
  const process = tanks.length > 0 && card("Process", diagram(layout));
  const isSmall = tanks.length === 1 && !layout.pipes.length && tanks[0].outputs.length <= 4;
  const side = [isSmall && process, recipePanel(name), operatingPanel(name)].filter(Boolean);
  return [
    h("div", { class: "heading" }, h("h1", {}, layout.title), phases(name), !rig.is_finished && startAndStop),
    notices(name),
    keyNumbers(layout.numbers),
    h(
      "div",
      { class: side.length ? "columns" : "" },
      side.length > 0 && h("aside", {}, side),
      h(
        "div",
        {},
        !isSmall && process,
        h(
          "section",
          { class: "card" },
          h("div", { class: "heading" }, h("h2", {}, "Trends"), trends.start()),
          plots,
        ),
      ),
    ),
  ];
}
