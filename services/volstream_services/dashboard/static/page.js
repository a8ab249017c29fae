// Draws the panels from the parts at hand, each only when its own have changed.

import { showAlerts } from "./alerts.js";
import { density, filter, showDensity, showFilter, showTerm, term } from "./curves.js";
import { showCarry, showExpiries } from "./lists.js";
import { clearMaps, showMaps } from "./maps.js";
import { selection } from "./selection.js";
import { clearSmile, showSmile } from "./smile.js";

// Any panel can fill the page, until its button is pressed again, or Escape.
for (const panel of document.querySelectorAll("main > section")) {
  const button = Object.assign(document.createElement("button"), { className: "grow", textContent: "⤢", title: "Enlarge" });
  button.onclick = () => panel.classList.toggle("grown");
  panel.querySelector(".title").append(button);
  addEventListener("keydown", ({ key }) => key === "Escape" && panel.classList.remove("grown"));
}

const drawnFrom = new Map();

function when(name, inputs, draw) {
  if (drawnFrom.get(name)?.every((input, at) => input === inputs[at])) return undefined;
  drawnFrom.set(name, inputs);
  return draw();
}

export function showPanels(market, { smile, overview, alerts, filter: readings, health }) {
  const subject = market.underlying;
  const waiting = health && !health.surface ? "No surface" : "Loading";
  const absence = (part) => (part ? part.problem && `Cannot be drawn: ${part.problem}` : waiting);
  const expiry = smile?.expiry;
  const legs = alerts?.rows?.find((alert) => alert.id === selection.alert)?.legs.filter((leg) => leg.expiry === expiry) ?? [];
  return Promise.all([
    when("alerts", [alerts, health, selection.alert], () => showAlerts(alerts, health)),
    when("expiries", [overview, expiry, alerts], () => showExpiries(overview?.expiries ?? [], expiry, alerts?.rows ?? [])),
    when("carry", [overview, expiry], () => showCarry(overview?.expiries ?? [], overview?.carry, expiry)),
    when("smile", [smile, waiting, selection.alert, legs.length], () => (absence(smile) ? clearSmile(absence(smile)) : showSmile(subject, smile, legs))),
    when("density", [smile, waiting], () => (absence(smile) ? density.clear(absence(smile)) : showDensity(subject, smile))),
    when("maps", [overview, waiting, expiry], () => (absence(overview) ? clearMaps(absence(overview)) : showMaps(subject, overview, expiry))),
    when("term", [overview, waiting, expiry], () => (absence(overview) ? term.clear(absence(overview)) : showTerm(subject, overview, expiry))),
    when("filter", [readings], () => {
      if (readings === null) return filter.clear("No readings. The filter is off, or has not started");
      return absence(readings) ? filter.clear(absence(readings)) : showFilter(subject, readings);
    }),
  ]);
}
