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
let shown = [];

for (const button of document.querySelectorAll("#alerts [data-sort]")) {
  button.onclick = () => {
    const by = button.dataset.sort;
    order = { by, sign: by === order.by ? -order.sign : by === "edge" ? -1 : 1 };
    showAlerts(...shown);
  };
}

/** Whatever the order, the doubted come last. Ages are counted from the time of the surface. */
export function showAlerts(alerts, health) {
  shown = [alerts, health];
  const time = health?.surface?.time;
  const listed = alerts?.rows ?? [];
  const key = SORT_KEYS[order.by];
  const sorted = [...listed].sort((a, b) => !b.doubt - !a.doubt || order.sign * ((key(a) > key(b)) - (key(a) < key(b))));
  rows(find("#alerts tbody"), sorted.map((alert) => row(alert, time)));
  for (const button of document.querySelectorAll("#alerts [data-sort]")) {
    button.parentNode.ariaSort = button.dataset.sort !== order.by ? null : order.sign > 0 ? "ascending" : "descending";
  }
  const counts = alerts?.doubted ? [`${format.fixed(alerts.count - alerts.doubted, 0)}, and ${format.fixed(alerts.doubted, 0)} doubted`] : [format.fixed(alerts?.count, 0)];
  if (alerts?.count > listed.length) counts.push(`the first ${listed.length} are listed`);
  write(find("#alerts .note"), listed.length ? counts.join("; ") : "");
  const unchecked = health?.failure ? "rich and cheap were not checked: the fit failed" : health?.surface?.not_checked;
  const none = unchecked ? "No alert from what was checked" : "No open alerts";
  write(find("#alerts .absent"), listed.length ? "" : alerts ? (alerts.problem ?? none) : "Loading");
  find("#not-checked").hidden = !unchecked;
  write(find("#not-checked"), unchecked ? unchecked[0].toUpperCase() + unchecked.slice(1) : "");
  const chosen = listed.find((alert) => alert.id === selection.alert);
  find("#alert-detail").hidden = !chosen;
  write(find("#alert-detail"), chosen?.detail ?? "");
}

function row(alert, time) {
  const isRegime = alert.kind === "regime";
  const dates = alert.legs.map((leg) => format.day(leg.expiry));
  const tone = alert.doubt ? " quiet" : "";
  const legs = alert.legs.map((leg, at) => legText(leg, alert.lots[at]) + (alert.legs.length > 1 && at === alert.suspect_leg ? " ◂" : ""));
  if (alert.seen_at && alert.seen_at < time) legs.push(`seen ${time - alert.seen_at < 864e5 ? format.clock(alert.seen_at) : format.day(alert.seen_at)}`);
  return {
    key: alert.id,
    current: alert.id === selection.alert,
    hint: alert.detail,
    cells: [
      alert.doubt ? [`${kindOf(alert)}\n${alert.doubt.replaceAll("_", " ")}`, "text quiet"] : [kindOf(alert), `text ${alert.kind}`],
      [new Set(dates).size > 1 ? dates.join("\n") : (dates[0] ?? ""), `text${tone}`],
      isRegime ? [(alert.signal ?? "").replaceAll("_", " "), "text words"] : [legs.join("\n"), `text${tone}`],
      [isRegime ? `${format.fixed(100 * alert.edge, 1)} vol` : edgeText(alert), tone],
      [format.duration((time - alert.opened_at) / 1000), "quiet live-only"],
    ],
    choose: () => choose(alert),
  };
}

function edgeText({ edge, profit, currency, size, doubt }) {
  const money = profit === null || doubt ? [] : [`${format.fixed(profit, profit < 100 ? 2 : 0)} ${currency ?? ""}`.trim()];
  return [format.money(edge), ...money, ...(size && !doubt ? [`size ${format.strike(size)}`] : [])].join("\n");
}

function legText({ quantity, strike, right, price }, lots = quantity) {
  const size = Math.abs(lots) === 1 ? "" : `${format.fixed(Math.abs(lots), 0, 2)}× `;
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
