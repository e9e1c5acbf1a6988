// What stands above every page: the rig and its mode, the emergency stop, the worst alarm, a lost connection.

import { alarmMark, pressing } from "./alarms.js";
import { command, get, session } from "./api.js";
import { action, ask, toast } from "./dialog.js";
import { button, field, h, redraw, setChildren, setText } from "./dom.js";
import { moment } from "./format.js";
import { forget, rig, state, titleOf, watch } from "./store.js";

export function showFrame(current) {
  forget("frame");
  const header = document.querySelector("header");
  const clock = h("time", { title: "The rig's clock, in this browser's time zone" });
  const user = button(rig.may_operate ? session.name || "Your name" : "Sign in", signIn, { class: "user" });
  setChildren(
    header,
    h(
      "div",
      { class: "bar" },
      h("div", { class: "rig" }, h("strong", {}, rig.rig), modeBadge()),
      links(current),
      !rig.is_finished && user,
      rig.may_operate && emergencyStop(),
    ),
    h(
      "div",
      { class: "status" },
      rig.is_finished ? h("div", { class: "alarm-line quiet" }, "As it stood at its end") : alarmLine(),
      lostLine(),
      clock,
    ),
  );
  header.querySelector("[aria-current]")?.scrollIntoView({ inline: "center", block: "nearest" });
  watch(() => setText(clock, moment(state.time)), "frame");
}

function modeBadge() {
  const speed = [0, 1].includes(rig.speed) ? "" : ` ×${rig.speed}`;
  const words = [rig.is_finished && "recording", rig.mode !== "live" && rig.mode + speed].filter(Boolean);
  return words.length > 0 && h("span", { class: "mode" }, words.join(", "));
}

function links(current) {
  const apparatus = Object.entries(rig.apparatus).map(([name, title]) => [`#apparatus/${name}`, title]);
  const pages = [...(apparatus.length === 1 ? [] : [["#overview", "Overview"]]), ...apparatus];
  pages.push(["#alarms", "Alarms"], ["#history", "History"], ["#logbook", "Logbook"]);
  return h(
    "nav",
    {},
    pages.map(([href, text]) => h("a", { href, "aria-current": href === current && "page" }, text)),
  );
}

function emergencyStop() {
  const stop = async () =>
    toast(await command("do", "rig.estop"), "Emergency stop: the outputs go to their safe values");
  return button("Emergency stop", stop, { class: "estop" });
}

function alarmLine() {
  const line = h("div", { class: "alarm-line", role: "alert" });
  watch(() => {
    const alarms = pressing();
    const unseen = alarms.filter((alarm) => !alarm.acknowledged).length;
    const mode = rig.mode === "live" ? "" : ` (${rig.mode})`;
    document.title = `${!state.connected ? "NO CONNECTION · " : unseen ? `(${unseen}) ALARM · ` : ""}${rig.rig}${mode} · labctl`;
    line.hidden = !state.connected;
    line.dataset.priority = unseen ? alarms[0].priority : "";
    redraw(
      line,
      [alarms[0], alarms.length, state.alarms.length - alarms.length],
      ([worst, count, shelved]) => {
        if (!worst)
          return h("span", { class: "quiet" }, shelved ? `No alarms, but ${shelved} shelved` : "No alarms");
        return [
          alarmMark(worst.priority),
          h(
            "a",
            { href: "#alarms", class: "message" },
            `${worst.message} · ${titleOf(worst.name)}${worst.active ? "" : " (cleared)"}`,
          ),
          count > 1 && h("a", { href: "#alarms" }, `+${count - 1}`),
          !worst.acknowledged && action("Acknowledge", "rig.acknowledge", { value: worst.name }),
        ];
      },
    );
  }, "frame");
  return line;
}

function lostLine() {
  const line = h("div", { class: "lost-line", role: "alert" });
  watch(() => {
    document.body.classList.toggle("lost", !state.connected);
    line.hidden = state.connected;
    const since = moment(state.heardAt).slice(11);
    setText(
      line,
      state.connected
        ? ""
        : `NO CONNECTION since ${since}. All that is shown is old. ${state.problem || "Trying again…"}`,
    );
  }, "frame");
  return line;
}

const tokenField = (hint) =>
  field("Token", h("input", { name: "token", type: "password", autocomplete: "current-password" }), hint);

async function tryToken(token) {
  const before = session.token;
  if (!/^[!-~]+$/.test(token.trim())) return { ok: false, error: "that is not a token" };
  session.token = token.trim();
  try {
    await get("dashboard");
    return { ok: true };
  } catch (error) {
    session.token = before;
    return { ok: false, error: error.message };
  }
}

export function askToken() {
  const dialog = ask(
    "Sign in",
    tokenField("For viewing or for operating. This browser keeps it."),
    "Sign in",
    ({ token }) => tryToken(token),
  );
  return new Promise((resolve) => dialog.addEventListener("close", resolve));
}

function signIn() {
  const name = h("input", { name: "name", value: session.name, maxlength: 60, autocomplete: "name" });
  const fields = [
    field("Your name", name, "It stands beside your changes in the logbook."),
    !rig.may_operate && tokenField("The one for operating."),
  ];
  const signOut = () => {
    session.token = session.name = "";
    location.reload();
  };
  async function save({ name, token }) {
    session.name = name.trim();
    const answer = token ? await tryToken(token) : { ok: true };
    if (answer.ok) location.reload();
    return answer;
  }
  ask("Who is operating?", fields, "Save", save, session.token && button("Sign out", signOut));
}
