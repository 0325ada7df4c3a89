// Changes that the user asks for: the dialog that collects them, and the notice that tells how they went.

import { explain } from "./api.js";
import { h } from "./dom.js";
import { redraw, refresh } from "./live.js";
import { button } from "./parts.js";

/**
 * @typedef {import("./dom.js").Child} Child
 * @typedef {object} Dialog
 * @property {string} title
 * @property {string} about
 * @property {string} [verb] The label of its button. Without one it only shows something, and has no submit.
 * @property {Child} [fields]
 * @property {(values: Record<string, any>) => Promise<string>} [submit] Gives the text of the notice.
 */

const NOTICE_TIME = { good: 6000, bad: 15_000 };

/** @type {(Dialog & {key: number, busy?: boolean, problem?: string}) | null} */
let dialog = null;
/** @type {{key: number, tone: string, text: string}[]} */
let notices = [];
let serial = 0;

/** @param {"good" | "bad"} tone @param {string} text */
function notify(tone, text) {
  const notice = { key: serial++, tone, text };
  notices = [...notices.slice(-2), notice];
  setTimeout(() => {
    notices = notices.filter((other) => other !== notice);
    redraw();
  }, NOTICE_TIME[tone]);
}

/**
 * Makes a button for a change that needs no questions.
 * @param {string} label
 * @param {() => Promise<unknown>} change
 * @param {string} done The text of the notice.
 * @param {string} [style]
 * @returns {Child}
 */
export function actionButton(label, change, done, style) {
  return button(label, () => change().then(() => notify("good", done), (error) => notify("bad", explain(error))).finally(refresh), style);
}

/** @param {Dialog} wanted */
export function openDialog(wanted) {
  dialog = { ...wanted, key: serial++ };
  redraw();
}

/** Closes the dialog. A change that is under way goes on, and ends in a notice. */
export function closeDialog() {
  document.querySelector("dialog")?.close(); // which gives the focus back
  dialog = null;
  redraw();
}

/** @param {SubmitEvent} event */
async function submit(event) {
  event.preventDefault();
  const own = dialog;
  if (!own?.submit || own.busy) return;
  Object.assign(own, { busy: true, problem: "" });
  redraw();
  try {
    notify("good", await own.submit(Object.fromEntries(new FormData(/** @type {HTMLFormElement} */ (event.target)))));
    if (dialog === own) closeDialog();
  } catch (error) {
    if (dialog === own) Object.assign(own, { busy: false, problem: explain(error) });
    else notify("bad", explain(error));
  }
  refresh();
}

/** @returns {Child} */
export function overlays() {
  return [
    h("div.notices", { role: "status" }, notices.map(({ key, tone, text }) => h("p", { key, class: tone }, text))),
    dialog && h("dialog.card", { key: dialog.key, "aria-label": dialog.title, oncancel: closeDialog, mount: (/** @type {HTMLDialogElement} */ e) => e.showModal() },
      h("form", { onsubmit: submit },
        h("div", null, h("h2", null, dialog.title), h("p.hint", null, dialog.about)),
        dialog.fields,
        dialog.problem && h("p.problem", { role: "alert" }, dialog.problem),
        h("div.row.end", null, dialog.verb
          ? [button("Cancel", closeDialog), h("button.primary", { "aria-disabled": String(!!dialog.busy) }, dialog.busy ? "Working…" : dialog.verb)]
          : button("Close", closeDialog, "primary")))),
  ];
}
