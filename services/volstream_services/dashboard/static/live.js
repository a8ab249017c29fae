// The live page: asks for what is selected, and draws what is pushed.

import { find, write } from "./dom.js";
import { showHealth } from "./health.js";
import { showMarkets } from "./lists.js";
import { showPanels } from "./page.js";
import { selection } from "./selection.js";
import { connect } from "./socket.js";

let market = null; // the one that `parts` are of
let parts = {};
let view = 0;
let lost = null;
let clockOffset = 0; // ages go by the service's clock, as a desktop's may be off

const send = connect({
  opened: ask,
  received,
  lost(why) {
    lost = why;
    showStatus();
  },
});

function ask() {
  const { underlying, model, expiry } = selection;
  send({ view: { number: ++view, underlying, model, expiry, pictures: !document.hidden } });
}

async function received(frame) {
  [lost, clockOffset] = [null, frame.now - Date.now()];
  if (frame.view !== view) return;
  if (JSON.stringify(frame.market) !== JSON.stringify(market)) parts = { link: parts.link, markets: parts.markets };
  market = frame.market;
  Object.assign(parts, frame.parts);
  showStatus();
  if (!market) return;
  await showPanels(market, parts);
  if (frame.view !== view) return;
  // The service's choices become the user's, so that they do not change when another market or expiry appears.
  const expiry = selection.expiry ?? frame.parts.smile?.expiry ?? null;
  if (!selection.underlying || !selection.model || expiry !== selection.expiry) selection.set({ ...market, expiry });
}

function showStatus() {
  const [now, link] = [Date.now() + clockOffset, parts.link ?? {}];
  document.body.classList.toggle("empty", !market);
  showMarkets(parts.markets ?? [], market, now, link.stale_seconds);
  showHealth(market, parts.health, { now, link, lost });
  if (market) return;
  const [title, text] = whyEmpty(link);
  write(find("#nothing h2"), title);
  write(find("#nothing p"), text);
  find("#nothing button").hidden = !parts.markets?.length;
}

function whyEmpty({ state, problem }) {
  if (lost) return ["Disconnected", `${lost} Trying again.`];
  if (state === "away") return ["Waiting for Kafka", problem];
  if (state !== "live") return ["Loading", "Reading the topics."];
  if (selection.underlying) return [`No surface of ${[selection.underlying, selection.model].join(" ").trim()} yet`, "It will appear here when there is one."];
  return ["No surfaces yet", "Kafka answers. A surface will appear once a feed, the snapshot service and a calibrator are running."];
}

selection.changed = () => {
  ask();
  if (market) showPanels(market, parts);
};
find("#nothing button").onclick = () => selection.set({ underlying: null, model: null, expiry: null });
document.addEventListener("visibilitychange", ask);
setInterval(showStatus, 1000);
