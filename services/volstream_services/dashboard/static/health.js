// The header, the warnings and the health panel.

import { figures, find, lines, write } from "./dom.js";
import * as format from "./format.js";
import { shareClass } from "./lists.js";

const DELAYED_SECONDS = 60;

const total = (counts) => Object.values(counts).reduce((sum, count) => sum + count, 0);
const stamp = (time) => `${format.day(time)} ${format.clock(time)}`;

/** `feed` is {now, link, lost} on the live page, and null in a report. */
export function showHealth(market, health, feed) {
  const { surface, failure } = health ?? {};
  const age = feed && surface ? (feed.now - surface.made_at) / 1000 : null;
  const isStale = age !== null && age > feed.link.stale_seconds + (surface.heartbeat_seconds ?? 0);
  const found = [...(feed ? feedWarnings(feed, surface, failure, isStale && age) : []), ...(surface ? surfaceWarnings(surface) : [])];
  const isLive = feed && surface && !found.some(({ badge }) => badge !== "UNTRUSTED");
  const badges = [...(isLive ? [["LIVE", "good"]] : []), ...found.map(({ badge, level }) => [badge, level])];

  write(find("#underlying"), market?.underlying ?? "");
  write(find("#model"), market?.model ?? "");
  lines(find("#badges"), "span", badges);
  lines(find("#banners"), "p", found.filter(({ text }) => text).map(({ text, level }) => [text, level]));
  document.body.classList.toggle("stale", found.some(({ level }) => level === "bad"));
  const title = [...found.map(({ badge }) => badge), market?.underlying, "volstream"].filter(Boolean).join(" · ");
  if (document.title !== title) document.title = title;

  figures(find("#figures"), surface ? headline(surface, age, isStale) : []);
  figures(find("#health dl"), surface ? details(surface, feed) : []);
  lines(find("#health ul"), "li", (surface?.notes ?? []).map((note) => [note, note.startsWith("warning") ? "warn" : "quiet"]));
}

function* feedWarnings({ link, lost }, surface, failure, staleAge) {
  const standing = surface ? " What you see is not current." : "";
  if (lost) yield { badge: "DISCONNECTED", level: "bad", text: surface && `${lost} Trying again.${standing}` };
  else if (link.state === "away") yield { badge: "NO KAFKA", level: "bad", text: surface && `The dashboard cannot reach Kafka.${standing}` };
  if (["gap", "halt", "split", "withdrawn"].includes(failure?.reason)) {
    yield { badge: failure.reason.toUpperCase(), level: "bad", text: `No new surface: ${failure.cause}.${standing}` };
  } else if (failure) {
    const held = surface ? `The surface of ${stamp(surface.time)} UTC stands.` : "There is no surface yet.";
    yield { badge: "FIT FAILING", level: "bad", text: `${held} Fits failed in a row: ${failure.failures}. Cause: ${failure.cause}` };
  }
  if (staleAge) yield { badge: "STALE", level: "bad", text: !lost && !failure && `Stale: no new surface for ${format.duration(staleAge)}.` };
  const delay = surface ? (surface.made_at - surface.time) / 1000 : 0;
  if (delay > DELAYED_SECONDS && !surface.simulated) {
    yield { badge: "NOT LIVE", level: "warn", text: `Replayed or delayed: these quotes were ${format.duration(delay)} old when they were fitted.` };
  }
}

function* surfaceWarnings({ simulated, trusted, arbitrage_free: isFree }) {
  if (simulated) yield { badge: "SIMULATED", level: "simulated", text: "Simulated market. These are not real prices." };
  if (!trusted) {
    const why = isFree ? "too few quotes are priced inside their spreads, or no expiry is trusted" : "it holds arbitrage";
    yield { badge: "UNTRUSTED", level: "warn", text: `Do not rely on this surface: ${why}.` };
  }
}

function headline(surface, age, isStale) {
  const latency = surface.latency_seconds;
  const live = [
    ["Age", format.duration(age), isStale ? "bad" : ""],
    ["Latency", latency === null ? "–" : latency < 10 ? `${format.fixed(1000 * latency, 0)} ms` : format.duration(latency)],
  ];
  return [
    surface.spot ? ["Spot", format.money(surface.spot)] : ["Front forward", format.money(surface.front_forward)],
    ["Quotes, UTC", stamp(surface.time)],
    ...(age === null ? [] : live),
    ["Inside", format.share(surface.share_inside, 1), shareClass(surface.share_inside)],
    ["All inside", format.share(surface.share_all_inside, 1), shareClass(surface.share_all_inside)],
    ["Rejected", format.fixed(total(surface.rejections), 0)],
  ];
}

function details(surface, feed) {
  const rejections = Object.entries(surface.rejections).sort((a, b) => b[1] - a[1]);
  return [
    ["Quotes scored", format.fixed(surface.quotes, 0)],
    ["Price RMSE", format.money(surface.price_rmse)],
    ["Trusted expiries", `${surface.expiries - surface.untrusted_expiries} of ${surface.expiries}`, surface.untrusted_expiries ? "warn" : ""],
    surface.arbitrage_free ? ["Arbitrage in fit", "none", "good"] : ["Arbitrage in fit", "yes", "bad"],
    ["Exercise", surface.exercise],
    ...(feed ? [["Bad records", format.fixed(feed.link.unreadable, 0), feed.link.unreadable ? "warn" : ""]] : []),
    ...rejections.map(([reason, count]) => [`Out: ${reason.replaceAll("_", " ")}`, format.fixed(count, 0)]),
  ];
}
