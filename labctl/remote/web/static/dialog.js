// Asking the operator, and showing the daemon's answer.

import { command } from "./api.js";
import { button, h } from "./dom.js";
import { rig } from "./store.js";

let toastTimer;

export const complaint = (answer) => (answer.unanswered ? answer.error : `Refused: ${answer.error}`);

/** Show an answer in `element`. A failure is marked by its words as well as its colour. */
export function showAnswer(element, answer, done) {
  element.className = `answer ${answer.error ? "refused" : ""}`;
  element.textContent = answer.ok ? `✓ ${answer.error ?? done}` : `✕ ${complaint(answer)}`;
}

/** A failure stays until it is clicked away. */
export function toast(answer, done) {
  const element = document.getElementById("toast");
  showAnswer(element, answer, done);
  clearTimeout(toastTimer);
  element.onclick = () => element.replaceChildren();
  if (!answer.error) toastTimer = setTimeout(element.onclick, 3000);
}

/** A button that only an operator can press. */
export const control = (label, onclick, attributes = {}) =>
  button(label, onclick, { disabled: !rig.may_operate, ...attributes });

/** A button for an action. With a `question`, it asks first. */
export function action(label, target, { value = null, question, ...attributes } = {}) {
  const send = () => command("do", target, value);
  const press = async () =>
    question ? ask(label, h("p", {}, question), label, send) : toast(await send(), `${label}: done`);
  return control(label, press, attributes);
}

/** Not modal, since that would put the emergency stop out of reach. Only the page below is made inert. */
export function openDialog(title, ...content) {
  closeDialog();
  const opener = document.activeElement;
  const dialog = h("dialog", { "aria-label": title }, h("h2", {}, title), content);
  const veil = h("div", { class: "veil" }, dialog);
  dialog.addEventListener("close", () => {
    veil.remove();
    document.querySelector("main").inert = Boolean(document.querySelector("dialog[open]"));
    opener?.focus();
  });
  dialog.addEventListener("keydown", (event) => event.key === "Escape" && dialog.close());
  document.body.append(veil);
  document.querySelector("main").inert = true;
  dialog.show();
  return dialog;
}

export const closeDialog = () => document.querySelector("dialog[open]")?.close();

/** A form that stays open, with the reason, until `send(fields)` gives an answer that is ok. */
export function ask(title, content, verb, send, extra = []) {
  const outcome = h("p", { class: "answer", role: "alert" });
  const submit = h("button", { class: "primary" }, verb);
  async function onsubmit(event) {
    event.preventDefault();
    submit.disabled = true;
    const answer = await send(Object.fromEntries(new FormData(event.target)));
    submit.disabled = false;
    if (!answer.ok) return showAnswer(outcome, answer);
    dialog.close();
    toast(answer, `${title}: done`);
  }
  const buttons = h(
    "div",
    { class: "buttons" },
    button("Cancel", () => dialog.close()),
    extra,
    submit,
  );
  const dialog = openDialog(title, h("form", { onsubmit }, content, outcome, buttons));
  return dialog;
}
