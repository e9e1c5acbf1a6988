// Notes, and who changed what.

import { command, get } from "./api.js";
import { showAnswer } from "./dialog.js";
import { button, card, choices, h, select, setChildren } from "./dom.js";
import { moment } from "./format.js";
import { rig, state, watch } from "./store.js";

const PAGE = 100;
const MOST = 2000;
const VIEWS = [
  [
    "note,command,manual,calibration,recipe,result,warning,error,started,gap,loss,clock,rig_changed,dose,cleaned,wasting,probe_lag",
    "Logbook",
  ],
  ["note", "Notes"],
  ["command", "Changes"],
  ["result,our,our_rejected,cycle", "Results"],
  ["", "Everything"],
];

export function logbookPage() {
  const filter = { kinds: VIEWS[0][0] };
  const list = eventList(filter);
  const views = choices("Show", VIEWS, filter.kinds, (kinds) => list.show({ kinds }));
  return [rig.may_operate && card("Write a note", noteForm()), card("What happened", views, list)];
}

function noteForm() {
  const text = h("textarea", {
    rows: 2,
    maxlength: 1000,
    required: true,
    "aria-label": "Note",
    placeholder: "What did you see or do?",
  });
  const about = select({ "aria-label": "About" }, [
    ["rig", "The whole rig"],
    ...Object.entries(rig.apparatus),
  ]);
  const outcome = h("span", { class: "answer", role: "status" });
  async function onsubmit(event) {
    event.preventDefault();
    const answer = await command("do", `${about.value}.note`, text.value);
    showAnswer(outcome, answer, "Saved");
    if (answer.ok) text.value = "";
  }
  return h(
    "form",
    { onsubmit },
    text,
    h("div", { class: "buttons" }, outcome, about, h("button", { class: "primary" }, "Save note")),
  );
}

/** Recorded events, newest first, joined by new ones as they happen. `show(filter)` chooses others. */
export function eventList(filter, draw = eventRow, empty = "Nothing yet.") {
  const rows = h("div");
  const more = button("Show more", showMore, { hidden: true });
  let [limit, visit, request, fresh] = [filter.limit ?? PAGE, null, 0, []];
  const fits = (event) =>
    (!filter.kinds || filter.kinds.split(",").includes(event.kind)) &&
    (filter.apparatus ?? event.apparatus) === event.apparatus;
  const key = (event) => `${event.elapsed_s} ${event.message}`;

  async function load() {
    const mine = ++request;
    try {
      const { events, warnings } = await get("events", { ...filter, limit });
      if (mine !== request) return;
      // The last second may not be on disk yet.
      const recorded = new Set(events.map(key));
      const all = [...fresh.filter((event) => fits(event) && !recorded.has(key(event))), ...events].slice(
        0,
        limit,
      );
      const missing = warnings.map((warning) => h("small", { class: "problem" }, `✕ ${warning}`));
      setChildren(rows, [...all.filter(isNews).map(draw), ...missing]);
      rows.dataset.empty = empty;
      more.hidden = Boolean(filter.limit) || events.length < limit || limit === MOST;
    } catch (error) {
      rows.dataset.empty = `Cannot be read: ${error.message}`;
    }
  }
  // A note stands as itself, and need not stand again as a command.
  const isNews = (event) =>
    !(filter.kinds.includes("note") && event.data.ok && event.data.target?.endsWith(".note"));

  watch(() => {
    if (visit !== state.visit) {
      [visit, fresh] = [state.visit, []];
      load();
    }
    fresh = [...[...state.events].reverse(), ...fresh].slice(0, 20);
    for (const event of state.events.filter(fits).filter(isNews)) rows.prepend(draw(event));
    while (rows.children.length > limit) rows.lastChild.remove();
  });
  function show(chosen) {
    filter = chosen;
    load();
  }
  function showMore() {
    limit = Math.min(limit * 3, MOST);
    load();
  }
  return Object.assign(h("div", { class: "events" }, rows, more), { show });
}

function eventRow(event) {
  const by = event.kind !== "command" && event.kind !== "confirmed" && event.data.by;
  return h(
    "div",
    { class: `event ${event.data.ok === false ? "refused" : ""}`, "data-kind": event.kind },
    h("time", {}, moment(event.time)),
    h("span", { class: "quiet" }, `${event.apparatus} · ${event.kind.replaceAll("_", " ")}`),
    h("span", { class: "text" }, event.message, by && h("span", { class: "quiet" }, ` — ${by}`)),
  );
}
