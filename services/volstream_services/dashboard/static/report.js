// The page of `volstream fit --report`, which holds all its parts.

import { find, write } from "./dom.js";
import { showHealth } from "./health.js";
import { showPanels } from "./page.js";
import { selection } from "./selection.js";

const { market, expiry, smiles, ...parts } = JSON.parse(find("#contents").textContent);
const smileOf = (time) => smiles.find((smile) => smile.expiry === time);

document.body.className = "report";
write(find("#alerts h2"), "Alerts");
showHealth(market, parts.health, null);
selection.changed = () => showPanels(market, { ...parts, smile: smileOf(selection.expiry) ?? smileOf(expiry) });
selection.changed();
