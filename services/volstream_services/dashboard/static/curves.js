// The line charts: density, term structure and filter.

import { Chart } from "./chart.js";
import * as format from "./format.js";
import { selection } from "./selection.js";
import { axis, band, colour, layout, line, upright } from "./theme.js";

const TENORS = [[1 / 24, "1h"], [0.25, "6h"], [1, "1d"], [3, "3d"], [7, "1w"], [30, "1m"], [91, "3m"], [365, "1y"], [1095, "3y"], [3650, "10y"]];
const IN_POINTS = { hovertemplate: "%{y:.2f}%" };

export const density = new Chart("density");
export const term = new Chart("term", (point) => selection.set({ expiry: point.customdata }));
export const filter = new Chart("filter");

export function showDensity(subject, smile) {
  const { strike, value } = smile.density;
  const chance = value.map((each) => (each === null ? null : each * smile.forward));
  const peak = Math.max(...chance);
  const build = () => ({
    data: [
      line("Density", strike, chance, colour("fit"), {
        fill: "tozeroy",
        fillcolor: colour("fit", "20"),
        hovertemplate: "Strike %{x:,.5~r}<br><b>%{y:.3f}%</b> for each 1% of the forward<extra></extra>",
      }),
    ],
    layout: layout({
      hovermode: "x",
      xaxis: axis({ range: density.steady("strike", strike.filter((_, at) => Math.abs(chance[at]) > 0.004 * peak), 0.03), nticks: 6 }),
      yaxis: axis({ range: density.steady("chance", [0, ...chance], 0.04) }),
      shapes: [upright(smile.forward)],
    }),
  });
  return density.show(`${subject} ${smile.expiry}`, build, `${format.day(smile.expiry)}, % for each 1% of the forward`);
}

export function showTerm(subject, { expiries }, expiry) {
  const x = expiries.map((row) => row.days);
  const ticks = TENORS.filter(([count]) => count > 0.7 * x[0] && count < 1.3 * x.at(-1));
  const series = (name, field, color, own = {}) =>
    line(name, x, format.points(expiries.map((row) => row[field])), color, {
      ...IN_POINTS,
      mode: x.length > 1 ? "lines" : "markers",
      customdata: expiries.map((row) => row.expiry),
      ...own,
    });
  const build = () => {
    const data = [
      series("ATM", "atm_vol", colour("fit"), { mode: "lines+markers", marker: { size: 4 } }),
      series("25ΔP", "put_vol", colour("rich", "bb")),
      series("25ΔC", "call_vol", colour("cheap", "bb")),
      series("Var swap", "swap_vol", colour("quote"), { line: { color: colour("quote"), width: 1.2, dash: "dot" }, meta: ["┅", colour("quote")] }),
    ];
    const named = ticks.length > 1 ? { tickvals: ticks.map(([count]) => count), ticktext: ticks.map(([, name]) => name) } : {};
    return {
      data,
      layout: layout({
        hovermode: "x unified",
        xaxis: axis({ type: "log", ...named, range: term.steady("days", x.map(Math.log10), 0.03), unifiedhovertitle: { text: "%{x:.1f} days" } }),
        yaxis: axis({ range: term.steady("vol", data.flatMap((trace) => trace.y)) }),
        shapes: expiries.filter((row) => row.expiry === expiry).map((row) => upright(row.days)),
      }),
    };
  };
  return term.show(subject, build, "vol, %");
}

export function showFilter(subject, readings) {
  const x = readings.time.map(utc);
  const series = (name, field, color, own = {}) =>
    line(name, x, format.points(readings[field]), color, { ...IN_POINTS, mode: x.length > 1 ? "lines" : "markers", ...own });
  const build = () => {
    const data = [
      series("Filtered", "vol", colour("fit")),
      series("Implied", "implied_vol", colour("warn")),
      band("90% band", x, format.points(readings.vol_low), format.points(readings.vol_high), colour("fit", "30")),
    ];
    return {
      data,
      layout: layout({
        hovermode: "x unified",
        xaxis: axis({ type: "date", range: timeRange(readings.time), nticks: 5, tickangle: 0, tickformat: timeFormat(readings.time), hoverformat: "%d %b %H:%M:%S UTC" }),
        yaxis: axis({ range: filter.steady("vol", data.flatMap((trace) => trace.y)) }),
      }),
    };
  };
  return filter.show(subject, build, `√variance, % · high regime ${format.percent(readings.high_regime_probability, 0)}`);
}

const utc = (time) => new Date(time).toISOString().slice(0, -1);

function timeRange(times) {
  const last = times.at(-1);
  const span = Math.max(last - times[0], 30000);
  return [last - span, last + 0.03 * span].map(utc);
}

function timeFormat(times) {
  const minutes = (times.at(-1) - times[0]) / 60000;
  return minutes < 10 ? "%H:%M:%S" : minutes < 1440 ? "%H:%M" : "%d %b %Hh";
}
