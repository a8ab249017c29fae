// Plotly's share of the look. The colours are those of the style sheet.

const style = getComputedStyle(document.documentElement);
export const colour = (name, alpha = "") => style.getPropertyValue(`--${name}`).trim() + alpha;

// A finger on a chart should scroll the page.
const isTouch = matchMedia("(pointer: coarse)").matches;

export const HEAT = ["#141c3a", "#1f4579", "#247a9c", "#3fae9f", "#9bd68a", "#f6ea9c"].map((each, at) => [at / 5, each]);
export const CONFIG = { displayModeBar: false, doubleClick: false, showTips: false, showAxisRangeEntryBoxes: false };

export function axis(own = {}) {
  const title = own.title && { text: own.title, standoff: 4, font: { size: 10 } };
  return { gridcolor: colour("raised"), zeroline: false, ticks: "", ticklabelstandoff: 3, separatethousands: true, exponentformat: "none", fixedrange: isTouch, ...own, title };
}

export function layout(own) {
  return {
    paper_bgcolor: colour("panel"),
    plot_bgcolor: colour("panel"),
    font: { family: colour("font"), size: 10.5, color: colour("quiet") },
    dragmode: isTouch ? false : "zoom",
    hovermode: "closest",
    hoverlabel: { bgcolor: colour("raised"), bordercolor: colour("rule"), font: { color: colour("text"), size: 11 }, align: "left" },
    showlegend: false,
    ...own,
    margin: { l: 40, r: 12, t: 4, b: 24, autoexpand: false, ...own.margin },
  };
}

// A trace's `meta` is its sign and colour in the chart's key.
export function line(name, x, y, color, own = {}) {
  return { name, x, y, mode: "lines", line: { color, width: 1.5 }, meta: ["━", color], ...own };
}

/** The area between two curves, where both are known. */
export function band(name, x, low, high, fillcolor) {
  const known = x.map((_, at) => at).filter((at) => low[at] !== null && high[at] !== null);
  const back = [...known].reverse();
  return {
    name,
    x: [...known, ...back].map((at) => x[at]),
    y: [...known.map((at) => high[at]), ...back.map((at) => low[at])],
    mode: "none",
    fill: "toself",
    fillcolor,
    meta: ["■", fillcolor],
    hoverinfo: "skip",
  };
}

export function upright(x, color = colour("quiet", "88")) {
  return { type: "line", x0: x, x1: x, yref: "paper", y0: 0, y1: 1, layer: "below", line: { color, width: 1, dash: "dot" } };
}
