// The smile of one expiry over its quotes, with the residuals beneath.

import { Chart } from "./chart.js";
import { find, toggle } from "./dom.js";
import * as format from "./format.js";
import { axis, band, colour, layout, line, upright } from "./theme.js";

const USUAL_DEVIATIONS = [-5, 3.5];
const MOST_RESIDUAL = 3;
const DISTRUST = { thin: "too few quotes", carry: "doubtful carry", stale: "stale quotes", poor_fit: "poor fit" };

const chart = new Chart("smile");
const showsAll = toggle(find("#all-strikes"), () => chart.unzoom());

export const clearSmile = (why) => chart.clear(why);
export const unzoomSmile = () => chart.unzoom();

/** `legs` are those of the chosen alert in this expiry. */
export function showSmile(subject, smile, legs) {
  const warnings = [
    smile.distrust && `UNTRUSTED: ${DISTRUST[smile.distrust] ?? smile.distrust}`,
    !smile.quotes && "The quotes cannot be read from Kafka",
  ].filter(Boolean);
  const note = [...warnings, `Forward ${format.money(smile.forward)}`, `ATM ${format.percent(smile.atm_vol, 2)}`].join(" · ");
  return chart.show(`${subject} ${smile.expiry}`, () => figure(smile, legs), note, warnings.length ? "warn" : "");
}

function figure(smile, legs) {
  const { curve, marks } = smile;
  const quotes = quoteRows(smile.quotes);
  const vols = format.points(curve.vol);
  const edge = (side) => vols.map((vol, at) => (vol === null || curve.error[at] === null ? null : vol + side * 200 * curve.error[at]));
  const strikes = chart.zoomed("xaxis") ?? chart.steady("strike", strikeRange(smile, quotes, legs), 0.02);
  const isShown = (strike) => strikes[0] <= strike && strike <= strikes[1];
  const heights = [
    ...vols.filter((_, at) => isShown(curve.strike[at])),
    ...marks.filter((mark) => isShown(mark.strike) && mark.vol && mark.kind !== "quiet").map((mark) => 100 * mark.vol),
  ];
  // Very wide quotes may run off the chart, so that they do not flatten the smile.
  const [low, high] = [Math.min(...heights.filter(Number.isFinite)), Math.max(...heights.filter(Number.isFinite))];
  const slack = Math.max(0.25 * (high - low), 0.03 * high);
  const sides = quotes.filter((quote) => isShown(quote.strike)).flatMap((quote) => [quote.bid_vol, quote.ask_vol]);
  heights.push(...format.points(sides).filter((vol) => vol !== null && low - slack < vol && vol < high + slack));
  const isDense = quotes.filter((quote) => isShown(quote.strike)).length > chart.plot.clientWidth / 7;

  const data = [
    band("±2 s.e.", curve.strike, edge(-1), edge(1), colour("fit", "48")),
    bars("Bid–ask", quotes.filter((quote) => quote.bid !== null && quote.inside), colour("text", "bb"), isDense),
    bars("Missed", quotes.filter((quote) => quote.bid !== null && !quote.inside), colour("warn"), isDense),
    line("Fit", curve.strike, vols, colour("fit"), { hoverinfo: quotes.length ? "skip" : "x+y" }),
    asks(quotes.filter((quote) => quote.bid === null)),
    residuals(quotes.filter((quote) => quote.residual !== null), isDense),
    alerted(marks),
  ];
  const inside = { type: "rect", xref: "paper", x0: 0, x1: 1, yref: "y2", y0: -1, y1: 1, layer: "below", fillcolor: colour("quote", "1c"), line: { width: 0 } };
  return {
    data,
    layout: layout({
      margin: { l: 52 },
      xaxis: axis({ range: [...strikes], anchor: "y2" }),
      yaxis: axis({ title: "Implied vol, %", domain: [0.27, 1], range: chart.steady("vol", heights) }),
      yaxis2: axis({ title: "½ spreads", domain: [0, 0.23], range: [-3.5, 3.5], tickvals: [-3, -1, 1, 3], showgrid: false, fixedrange: true }),
      shapes: [inside, upright(smile.forward), ...legs.map((leg) => upright(leg.strike, colour("text")))],
    }),
  };
}

function quoteRows(columns) {
  const names = Object.keys(columns ?? {});
  return (columns?.strike ?? []).map((_, at) => Object.fromEntries(names.map((name) => [name, columns[name][at]])));
}

function strikeRange({ forward, deviation, curve }, quotes, legs) {
  const listed = showsAll() ? quotes : quotes.filter((quote) => quote.bid !== null);
  const strikes = listed.length > 2 ? listed.map((quote) => quote.strike) : curve.strike;
  const [low, high] = USUAL_DEVIATIONS.map((count) => forward * Math.exp(Math.min(count * deviation, 1.1)));
  const near = strikes.filter((strike) => low <= strike && strike <= high);
  const chosen = legs.flatMap((leg) => [-0.2, 0.2].map((count) => leg.strike * Math.exp(count * deviation)));
  return [...(showsAll() || near.length < 3 ? strikes : near), ...chosen];
}

function describe(quote) {
  const side = (price, vol) => `${format.money(price)} (${format.percent(vol, 2)})`;
  return [
    `<b>${format.strike(quote.strike)} ${quote.right}</b>${quote.doubted ? " stale or rejected" : ""}`,
    `Ask ${side(quote.ask, quote.ask_vol)}`,
    `Fair ${format.money(quote.fair)}`,
    `Bid ${side(quote.bid, quote.bid_vol)}`,
    `Mid less fair: ${format.fixed(quote.residual, 2)} half-spreads`,
  ].join("<br>");
}

/** One path for all, which draws far faster than error bars do. A bid with no vol is below every vol. */
function bars(name, quotes, color, isDense) {
  const drawn = quotes.filter((quote) => quote.ask_vol !== null);
  return line(name, drawn.flatMap((quote) => [quote.strike, quote.strike, null]), drawn.flatMap((quote) => [100 * quote.bid_vol, 100 * quote.ask_vol, null]), color, {
    // Caps keep a spread visible when it is under a pixel tall.
    mode: "lines+markers",
    meta: ["I", color],
    marker: { symbol: "line-ew-open", size: isDense ? 2 : 4, color, line: { width: 1 } },
    line: { color, width: 1, simplify: false },
    text: drawn.flatMap((quote) => Array(3).fill(describe(quote))),
    hoverinfo: "text",
  });
}

function dots(name, quotes, y, marker, own = {}) {
  return { name, x: quotes.map((quote) => quote.strike), y: quotes.map(y), mode: "markers", marker, text: quotes.map(describe), hoverinfo: "text", ...own };
}

function asks(quotes) {
  const marker = { symbol: "triangle-down", size: 5, color: colour("quote", "99") };
  return dots("Ask only", quotes, (quote) => quote.ask_vol && 100 * quote.ask_vol, marker, { meta: ["▾", marker.color] });
}

function residuals(quotes, isDense) {
  const isOff = (quote) => Math.abs(quote.residual) > MOST_RESIDUAL;
  const marker = {
    size: quotes.map((quote) => (isOff(quote) ? 7 : isDense ? 3 : 4.5)),
    symbol: quotes.map((quote) => (isOff(quote) ? `triangle-${quote.residual > 0 ? "up" : "down"}` : quote.doubted ? "x-thin-open" : "circle")),
    color: quotes.map((quote) => colour(quote.inside ? "quote" : "warn")),
    line: { width: 0 },
    opacity: 1,
  };
  const clipped = (quote) => Math.max(-MOST_RESIDUAL, Math.min(MOST_RESIDUAL, quote.residual));
  return dots("Residual", quotes, clipped, marker, { yaxis: "y2" });
}

function alerted(marks) {
  return {
    name: "Alerted",
    meta: ["○", colour(marks[0]?.kind ?? "rich")],
    x: marks.map((mark) => mark.strike),
    y: format.points(marks.map((mark) => mark.vol)),
    mode: "markers",
    marker: { symbol: "circle-open", size: 12, color: marks.map((mark) => colour(mark.kind)), line: { width: 1.6 } },
    text: marks.map((mark) => `<b>${mark.kind}</b>: ${mark.buy ? "buy" : "sell"} ${format.strike(mark.strike)} ${mark.right}`),
    hoverinfo: "text",
  };
}
