// Implied and local vol over every expiry. A click picks that expiry.

import { Chart } from "./chart.js";
import { find, toggle } from "./dom.js";
import * as format from "./format.js";
import { selection } from "./selection.js";
import { HEAT, axis, colour, layout } from "./theme.js";

const TICKS = { tickvals: [-3, -2, -1, 0, 1, 2, 3], ticktext: ["−3σ", "−2σ", "−1σ", "ATM", "+1σ", "+2σ", "+3σ"] };

let expiries = [];
const pick = (point) => point.data.type === "heatmap" && selection.set({ expiry: expiries[point.y].expiry });
const implied = new Chart("surface", pick);
const local = new Chart("local-vol", pick);
const isSolid = toggle(find("#three-d"), () => implied.unzoom());
find("#three-d").hidden = !window.WebGLRenderingContext;

export const clearMaps = (why) => [implied, local].forEach((chart) => chart.clear(why));

export function showMaps(subject, overview, expiry) {
  expiries = overview.expiries;
  const current = expiries.findIndex((row) => row.expiry === expiry);
  const note = "%, by moneyness";
  return Promise.all([
    implied.show(subject, () => (isSolid() && expiries.length > 1 ? solid : flat)(implied, overview, "vols", current), note),
    local.show(subject, () => flat(local, overview, "local_vols", current), note),
  ]);
}

function grid(chart, { deviations, expiries: rows }, name) {
  const z = rows.map((row) => format.points(row[name]));
  const sorted = z.flat().filter(Number.isFinite).sort((a, b) => a - b);
  const names = format.expiryNames(rows.map((row) => row.expiry));
  const share = (part) => sorted[Math.floor(part * (sorted.length - 1))];
  return {
    range: chart.steady("colour", [share(0.01), share(0.98)], 0.04),
    trace: {
      x: deviations,
      y: rows.map((_, at) => at),
      z,
      text: rows.map((row, at) => deviations.map(() => names[at])),
      customdata: rows.map((row) => deviations.map((count) => row.forward * Math.exp(count * row.deviation))),
      hovertemplate: "%{text}<br>Strike %{customdata:,.5~r}<br><b>%{z:.2f}%</b><extra></extra>",
      colorscale: HEAT,
      colorbar: { thickness: 7, outlinewidth: 0, xpad: 4, ypad: 0, nticks: 6 },
    },
  };
}

function tenorTicks(rows, most) {
  const tickvals = rows.map((_, at) => at).filter((at) => at % Math.ceil(rows.length / most) === 0);
  return { tickvals, ticktext: tickvals.map((at) => format.tenor(rows[at].days)) };
}

function flat(chart, overview, name, current) {
  const { trace, range } = grid(chart, overview, name);
  const outline = { type: "rect", xref: "paper", x0: 0, x1: 1, y0: current - 0.5, y1: current + 0.5, line: { color: colour("text", "bb"), width: 1 } };
  return {
    data: [{ ...trace, type: "heatmap", zmin: range[0], zmax: range[1], hoverongaps: false }],
    layout: layout({
      margin: { l: 40, r: 44, t: 4, b: 22 },
      xaxis: axis({ ...TICKS, showgrid: false, range: [-3.0625, 3.0625] }),
      yaxis: axis({ ...tenorTicks(overview.expiries, 8), showgrid: false, range: [-0.5, overview.expiries.length - 0.5] }),
      shapes: current < 0 ? [] : [outline],
    }),
  };
}

function solid(chart, overview, name) {
  const { trace, range } = grid(chart, overview, name);
  const wall = (own) => ({ title: { text: "" }, gridcolor: colour("rule"), zeroline: false, showspikes: false, tickfont: { size: 10 }, ...own });
  return {
    data: [{ ...trace, type: "surface", cmin: range[0], cmax: range[1], lighting: { ambient: 0.9, specular: 0 } }],
    layout: layout({
      margin: { l: 0, r: 44, t: 0, b: 4 },
      scene: {
        uirevision: "kept",
        dragmode: "turntable",
        aspectratio: { x: 1.7, y: 1.7, z: 0.85 },
        camera: { eye: { x: 1.3, y: -1.85, z: 0.55 }, center: { x: 0, y: 0, z: -0.35 } },
        xaxis: wall({ tickvals: [-2, 0, 2], ticktext: ["−2σ", "ATM", "+2σ"] }),
        yaxis: wall(tenorTicks(overview.expiries, 4)),
        zaxis: wall({ nticks: 4 }),
      },
    }),
  };
}
