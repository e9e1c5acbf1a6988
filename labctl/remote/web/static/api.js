// Requests to the daemon. Addresses are relative, so that a proxy may serve the page under any path.

const COMMAND_LIMIT_MS = 8000;

export const session = {
  get token() {
    return localStorage.getItem("labctl.token") ?? "";
  },
  set token(text) {
    localStorage.setItem("labctl.token", text);
  },
  get name() {
    return localStorage.getItem("labctl.name") ?? "";
  },
  set name(text) {
    localStorage.setItem("labctl.name", text);
  },
};

function request(path, options) {
  const headers = { Prefer: "status=200" };
  if (session.token) headers.Authorization = `Bearer ${session.token}`;
  return fetch(`api/${path}`, { headers, ...options });
}

function checked(answer) {
  if (answer.ok === false) throw Object.assign(new Error(answer.error), { status: answer.status });
  return answer;
}

export async function get(path, query = {}, limitMs = 70000) {
  const response = await request(`${path}?${new URLSearchParams(query)}`, {
    signal: AbortSignal.timeout(limitMs),
  });
  return checked(await response.json());
}

/** Always gives an answer with `ok` and `error`. */
export async function command(verb, target, value = null, options = {}) {
  const body = JSON.stringify({ ...options, value, by: session.name || "dashboard" });
  try {
    const signal = AbortSignal.timeout(COMMAND_LIMIT_MS);
    return await (await request(`${verb}/${target}`, { method: "POST", body, signal })).json();
  } catch {
    return {
      ok: false,
      unanswered: true,
      error: "No answer from labctl. It may not have been done: check at the rig.",
    };
  }
}

export async function download(query, fileName) {
  const response = await request(`export?${new URLSearchParams(query)}`);
  if (response.headers.get("Content-Type").includes("json")) checked(await response.json());
  // Without a byte-order mark, Excel garbles the degree sign.
  const mark = query["decimal-comma"] ? "\ufeff" : "";
  const href = URL.createObjectURL(new Blob([mark, await response.blob()], { type: "text/csv" }));
  Object.assign(document.createElement("a"), { href, download: fileName }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60000);
}

export function openLive() {
  const hex = [...session.token].map((letter) => letter.charCodeAt(0).toString(16).padStart(2, "0")).join("");
  const url = new URL("api/live", location.href).href.replace(/^http/, "ws");
  return new WebSocket(url, hex ? ["labctl", hex] : ["labctl"]);
}
