// The alarms that stand, and those of the past.

import { command } from "./api.js";
import { action, ask, control } from "./dialog.js";
import { card, field, h, redraw, select } from "./dom.js";
import { moment } from "./format.js";
import { eventList } from "./logbook.js";
import { beginning, rig, state, watch } from "./store.js";

const PRIORITIES = ["high", "medium", "low"];
const SHAPES = { high: "■", medium: "▲", low: "◆" };
const SHELVES = ["15 min", "1 h", "8 h", "1 d", "7 d"].map((time) => [time, time]);

const isShelved = (alarm) => alarm.shelved_until_s !== null;
const rank = (alarm) => alarm.acknowledged * 10 + PRIORITIES.indexOf(alarm.priority);
const timeOf = (elapsed) => moment(beginning() + elapsed * 1000);

/** The alarms that are not shelved, the most pressing first. */
export const pressing = () =>
  state.alarms
    .filter((alarm) => !isShelved(alarm))
    .sort((a, b) => rank(a) - rank(b) || b.since_s - a.since_s);

export const alarmMark = (priority) =>
  h("span", { class: "mark", "data-priority": priority }, `${SHAPES[priority]} ${priority}`);

export function alarmsPage() {
  const past = card("Past alarms", eventList({ kinds: "alarm" }));
  if (rig.is_finished) return past;
  const list = h("div", { id: "alarms" });
  watch(() =>
    redraw(list, [...pressing(), ...state.alarms.filter(isShelved)], (alarms) => [
      alarms.length ? alarms.map(row) : h("p", { class: "quiet" }, "No alarms."),
      alarms.some((alarm) => !alarm.acknowledged) &&
        h("div", { class: "buttons" }, action("Acknowledge all", "rig.acknowledge")),
    ]),
  );
  return [card("Alarms", list), past];
}

function row(alarm) {
  const facts = [alarm.name, `${alarm.active ? "active since" : "cleared; raised"} ${timeOf(alarm.since_s)}`];
  facts.push(
    isShelved(alarm)
      ? `shelved until ${timeOf(alarm.shelved_until_s)}`
      : alarm.acknowledged
        ? "acknowledged"
        : "not acknowledged",
  );
  const value = alarm.name;
  return h(
    "div",
    { class: `row alarm ${alarm.acknowledged ? "" : "unseen"}`, "data-alarm": alarm.name },
    alarmMark(alarm.priority),
    h(
      "div",
      { class: "grow" },
      h("div", { class: "name" }, alarm.message),
      h("small", {}, facts.join(" · ")),
    ),
    !alarm.acknowledged && action("Acknowledge", "rig.acknowledge", { value }),
    isShelved(alarm)
      ? action("Unshelve", "rig.unshelve", { value })
      : control("Shelve…", () => shelve(alarm)),
  );
}

function shelve(alarm) {
  const content = [
    h("p", {}, alarm.message),
    field("Keep it silent for", select({ name: "for" }, SHELVES, "8 h")),
  ];
  ask("Shelve the alarm", content, "Shelve", (options) => command("do", "rig.shelve", alarm.name, options));
}
