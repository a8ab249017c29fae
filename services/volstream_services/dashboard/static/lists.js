// The lists of markets and of expiries, each also as a menu for narrow screens, and the table of carry.

import { find, lines, options, rows, write } from "./dom.js";
import * as format from "./format.js";
import { selection } from "./selection.js";

export const shareClass = (share) => (share === null || share >= 0.9 ? "" : share >= 0.6 ? "warn" : "bad");

export function showMarkets(markets, shown, now, staleSeconds) {
  const items = markets.map(({ underlying, model, ...market }) => {
    const age = (now - market.made_at) / 1000;
    const text = `${underlying} · ${model}`;
    return {
      key: JSON.stringify([underlying, model]),
      text,
      hint: market.simulated ? `${text} (simulated)` : text,
      current: underlying === shown?.underlying && model === shown?.model,
      cells: [
        [text, market.simulated ? "text simulated" : "text"],
        [format.share(market.share_inside, 1), shareClass(market.share_inside)],
        [`${market.alerts - market.doubted}${market.doubted ? ` (${market.doubted})` : ""}`, market.alerts > market.doubted ? "" : "quiet"],
        market.failing ? ["failing", "bad"] : [format.duration(age), age > staleSeconds + (market.heartbeat_seconds ?? 0) ? "bad" : "quiet"],
      ],
      // Between models of one underlying the expiry stays, so that they can be compared.
      choose: () => selection.set({ underlying, model, alert: null, expiry: underlying === selection.underlying ? selection.expiry : null }),
    };
  });
  rows(find("#markets tbody"), items);
  options(find("#market-choice"), items);
}

let scrolledTo;

export function showExpiries(expiries, shown, alerts) {
  const names = format.expiryNames(expiries.map((row) => row.expiry));
  const alerted = new Set(alerts.filter((alert) => !alert.doubt).flatMap((alert) => alert.legs.map((leg) => leg.expiry)));
  const items = expiries.map((row, at) => ({
    key: row.expiry,
    text: `${names[at]} · ${format.tenor(row.days)}`,
    current: row.expiry === shown,
    hint: `Settles ${format.clock(row.expiry)} UTC. Forward ${format.money(row.forward)}, ${row.quotes} quotes`,
    cells: [
      [names[at], alerted.has(row.expiry) ? "text alerted" : "text"],
      [format.days(row.days), "quiet"],
      [format.fixed(row.atm_vol && 100 * row.atm_vol, 2)],
      row.distrust ? [row.distrust.replace("poor_fit", "poor"), "warn"] : [format.share(row.share_inside), shareClass(row.share_inside) || "quiet"],
    ],
    choose: () => selection.set({ expiry: row.expiry, alert: null }),
  }));
  rows(find("#expiries tbody"), items);
  options(find("#expiry-choice"), items);
  const current = find('#expiries [aria-current="true"]');
  if (current && current !== scrolledTo) current.scrollIntoView({ block: "nearest" });
  scrolledTo = current;
}

export function showCarry(expiries, carry, shown) {
  const names = format.expiryNames(expiries.map((row) => row.expiry));
  const items = expiries.map((row, at) => ({
    key: row.expiry,
    current: row.expiry === shown,
    cells: [
      [names[at], "text"],
      [format.money(row.forward), row.distrust === "carry" ? "warn" : ""],
      [format.percent(row.rate, 2)],
      [format.percent(row.borrow, 2)],
      [format.money(row.dividends || null), row.dividends ? "" : "quiet"],
      [format.share(row.share_all_inside), shareClass(row.share_all_inside) || "quiet"],
    ],
    choose: () => selection.set({ expiry: row.expiry, alert: null }),
  }));
  rows(find("#carry tbody"), items);
  write(find("#carry .note"), carry?.implied_spot ? `implied spot ${format.money(carry.implied_spot)}` : "");
  const next = carry?.next_dividend;
  const notes = [
    next && `Next dividend: ${format.money(next.amount)} on ${format.day(next.time)}, ${next.source}`,
    carry && `Reference data: ${carry.reference ?? "none given"}`,
  ];
  lines(find("#carry ul"), "li", notes.filter(Boolean).map((note) => [note, "quiet"]));
}
