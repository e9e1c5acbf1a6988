// What the page knows of the rig, and the connection that keeps it fresh and mends itself.

import { get, openLive } from "./api.js";
import { apparatusOf } from "./format.js";

const SILENCE_MS = 6000; // the daemon speaks at least every 2.2 s
const RETRY_MS = 1000;

/** The answer of /api/dashboard. */
export const rig = {};
/**
 * The answer of /api/state, with the `events` of the last update.
 * `visit` counts the connections, and `since` is when this one began, on the rig's clock.
 */
export const state = { values: {}, connected: false, visit: 0, since: 0, heardAt: null, problem: "" };

const watchers = { frame: [], page: [] };

/** Call `update` now and after every change, for as long as this page, or the frame around it, is shown. */
export function watch(update, scope = "page") {
  watchers[scope].push(update);
  update();
}

export function forget(scope) {
  watchers[scope] = [];
}

export const valueOf = (name) => state.values[name]?.value ?? null;
/** The title of an apparatus, given its name or any full name within it. */
export const titleOf = (name) => rig.apparatus[apparatusOf(name)] ?? "Rig";
export const now = () => Date.parse(state.time);
export const beginning = () => now() - state.elapsed_s * 1000;
export const isFast = () => rig.speed === "max" || rig.speed > 4;

export function signalsOf(apparatus, test) {
  return Object.keys(rig.signals).filter(
    (name) => name.startsWith(`${apparatus}.`) && test(rig.signals[name]),
  );
}

function tell() {
  for (const update of [...watchers.frame, ...watchers.page]) update();
  state.events = [];
}

/** Resolves when the connection is lost. */
function listen(onFirst) {
  return new Promise((resolve) => {
    const socket = openLive();
    const end = () => {
      clearTimeout(timer);
      socket.onmessage = socket.onclose = null;
      socket.close();
      resolve();
    };
    let timer = setTimeout(end, SILENCE_MS);
    socket.onclose = end;
    socket.onmessage = ({ data }) => {
      clearTimeout(timer);
      timer = setTimeout(end, SILENCE_MS);
      const update = JSON.parse(data);
      const isFirst = !state.connected;
      Object.assign(state, update, { values: { ...state.values, ...update.values } });
      Object.assign(state, {
        connected: true,
        heardAt: Date.now(),
        visit: state.visit + isFirst,
        since: isFirst ? now() : state.since,
        problem: "",
      });
      if (isFirst) onFirst();
      tell();
    };
  });
}

/** `onRig` is called at first and whenever the rig has changed. `askToken` resolves once one was entered. */
export async function follow(onRig, askToken) {
  let known = "";
  for (;;) {
    try {
      const description = await get("dashboard", {}, SILENCE_MS);
      await listen(() => {
        if (known === JSON.stringify(description)) return;
        known = JSON.stringify(description);
        Object.assign(rig, description);
        onRig();
      });
    } catch (error) {
      state.problem = error.status ? error.message : "";
      if (error.status === 401) await askToken();
    }
    state.connected = false;
    tell();
    await new Promise((resolve) => setTimeout(resolve, RETRY_MS));
  }
}
