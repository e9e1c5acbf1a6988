// Names, numbers and times as an operator reads them.

const TERMS = { ph: "pH", nh4: "NH₄", p_in: "p in", p_out: "p out", p_permeate: "p permeate" };
const CAPITALS = new Set("do our tmp mlss vss cod hrt sad orp cip pid".split(" "));

export const apparatusOf = (name) => name.split(".")[0];
export const shortName = (name) => name.slice(name.indexOf(".") + 1);
export const sentence = (text) => text.charAt(0).toUpperCase() + text.slice(1);

/** "mbr.do_setpoint" gives "DO setpoint". */
export function label(name) {
  const short = shortName(name);
  if (Object.hasOwn(TERMS, short)) return TERMS[short];
  const term = (word) =>
    Object.hasOwn(TERMS, word) ? TERMS[word] : CAPITALS.has(word) ? word.toUpperCase() : word;
  const text = short.split("_").map(term).join(" ");
  return text.startsWith("pH") ? text : sentence(text);
}

export const isSet = (signal) => signal.role === "setpoint" || signal.role === "output";
export const unitOf = (signal) => (signal.unit === "pH" ? "" : signal.unit);

/** Readings have about three digits, trailing zeros included. What an operator can set is shown in full. */
export function figure(signal, value) {
  if (value == null) return "—";
  if (typeof value === "boolean") return value ? "on" : "off";
  if (typeof value === "string" || isSet(signal)) return String(value);
  return value
    .toFixed(Math.min(signal.decimals, Math.abs(value) >= 100 ? 0 : Math.abs(value) >= 10 ? 1 : 2))
    .replace(/^-(?=[0.]*$)/, "");
}

export const quantity = (signal, value) =>
  typeof value === "number" ? `${figure(signal, value)} ${unitOf(signal)}`.trim() : figure(signal, value);

export function limits(signal) {
  if (signal.minimum == null || signal.maximum == null) return "";
  return `${signal.minimum} to ${signal.maximum} ${unitOf(signal)}`.trim();
}

export function duration(seconds) {
  const s = Math.max(Math.round(seconds), 0);
  if (s < 60) return `${s} s`;
  if (s < 600) return `${Math.floor(s / 60)} min ${s % 60} s`;
  if (s < 3600) return `${Math.floor(s / 60)} min`;
  if (s < 172800) return `${Math.floor(s / 3600)} h ${Math.floor((s % 3600) / 60)} min`;
  return `${Math.floor(s / 86400)} d`;
}

/** In the browser's time zone: "2026-03-01 14:00:00". */
export function moment(time) {
  const date = new Date(time);
  return new Date(date - date.getTimezoneOffset() * 60000).toISOString().slice(0, 19).replace("T", " ");
}
