// The entry point: connect, and show the page that the address names.

import { alarmsPage } from "./alarms.js";
import { apparatusPage, overviewPage } from "./apparatus.js";
import { closeDialog } from "./dialog.js";
import { setChildren } from "./dom.js";
import { askToken, showFrame } from "./frame.js";
import { historyPage } from "./history.js";
import { logbookPage } from "./logbook.js";
import { follow, forget, rig } from "./store.js";

const PAGES = new Map([
  ["alarms", alarmsPage],
  ["history", historyPage],
  ["logbook", logbookPage],
]);

function showPage() {
  const [page, detail = ""] = location.hash.slice(1).split("/");
  const names = Object.keys(rig.layout);
  const chosen = page === "apparatus" && names.includes(detail) ? detail : null;
  const apparatus = PAGES.has(page) ? null : (chosen ?? (names.length === 1 ? names[0] : null));
  closeDialog();
  forget("page");
  for (const plot of document.querySelectorAll(".js-plotly-plot")) Plotly.purge(plot);
  showFrame(PAGES.has(page) ? `#${page}` : apparatus ? `#apparatus/${apparatus}` : "#overview");
  setChildren(
    document.querySelector("main"),
    apparatus ? apparatusPage(apparatus) : (PAGES.get(page) ?? overviewPage)(detail),
  );
  scrollTo(0, 0);
}

addEventListener("hashchange", () => rig.layout && showPage());
follow(showPage, askToken);
