// The table of open alerts.

import { find, rows, write } from "./dom.js";
import * as format from "./format.js";
import { selection } from "./selection.js";
import { unzoomSmile } from "./smile.js";

const kindOf = (alert) => alert.strategy ?? alert.kind;
const SORT_KEYS = {
  kind: kindOf,
  expiry: (alert) => alert.legs[0]?.expiry ?? 0,
  strike: (alert) => alert.legs[0]?.strike ?? 0,
  edge: (alert) => alert.edge,
  age: (alert) => -alert.opened_at,
};

let order = { by: "edge", sign: -1 };
let shown = [undefined, 0];

for (const button of document.querySelectorAll("#alerts [data-sort]")) {
  button.onclick = () => {
    const by = button.dataset.sort;
    order = { by, sign: by === order.by ? -order.sign : by === "edge" ? -1 : 1 };
    showAlerts(...shown);
  };
}

/** `time` is the surface's, from which ages are counted. */
export function showAlerts(alerts, time) {
  shown = [alerts, time];
  const listed = alerts?.rows ?? [];
  const key = SORT_KEYS[order.by];
  const sorted = [...listed].sort((a, b) => order.sign * ((key(a) > key(b)) - (key(a) < key(b))));
  rows(find("#alerts tbody"), sorted.map((alert) => row(alert, time)));
  for (const button of document.querySelectorAll("#alerts [data-sort]")) {
    button.parentNode.ariaSort = button.dataset.sort !== order.by ? null : order.sign > 0 ? "ascending" : "descending";
  }
  const count = alerts?.count > listed.length ? `the largest ${listed.length} of ${format.fixed(alerts.count, 0)}` : `${listed.length || ""}`;
  write(find("#alerts .note"), count);
  write(find("#alerts .absent"), listed.length ? "" : alerts ? (alerts.problem ?? "No open alerts") : "Loading");
  const chosen = listed.find((alert) => alert.id === selection.alert);
  find("#alert-detail").hidden = !chosen;
  write(find("#alert-detail"), chosen?.detail ?? "");
}

function row(alert, time) {
  const isRegime = alert.kind === "regime";
  const dates = alert.legs.map((leg) => format.day(leg.expiry));
  return {
    key: alert.id,
    current: alert.id === selection.alert,
    hint: alert.detail,
    cells: [
      [kindOf(alert), `text ${alert.kind}`],
      [new Set(dates).size > 1 ? dates.join("\n") : (dates[0] ?? ""), "text"],
      isRegime ? [(alert.signal ?? "").replaceAll("_", " "), "text words"] : [alert.legs.map(legText).join("\n"), "text"],
      [isRegime ? `${format.fixed(100 * alert.edge, 1)} vol` : format.money(alert.edge)],
      [format.duration((time - alert.opened_at) / 1000), "quiet live-only"],
    ],
    choose: () => choose(alert),
  };
}

function legText({ quantity, strike, right, price }) {
  const size = Math.abs(quantity) === 1 ? "" : `${format.fixed(Math.abs(quantity), 0, 2)}× `;
  return `${quantity > 0 ? "Buy" : "Sell"} ${size}${format.strike(strike)}${right} @ ${format.money(price)}`;
}

function choose(alert) {
  // A second click on a calendar spread leads to its other expiry.
  const expiries = alert.legs.map((leg) => leg.expiry);
  const other = alert.id === selection.alert ? expiries.find((expiry) => expiry !== selection.expiry) : undefined;
  selection.set({ alert: alert.id, expiry: other ?? expiries[0] ?? selection.expiry });
  if (expiries.length) unzoomSmile();
  find("#alerts").classList.remove("grown");
  find(expiries.length ? "#smile" : "#filter").scrollIntoView({ block: "nearest" });
}
