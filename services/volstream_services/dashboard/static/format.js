// Numbers and times as a desk reads them. Every time is UTC.

const MONTHS = "Jan Feb Mar Apr May Jun Jul Aug Sep Oct Nov Dec".split(" ");
const NONE = "–";
const formats = new Map();

export function fixed(value, least, most = least) {
  if (!Number.isFinite(value)) return NONE;
  const key = `${least} ${most}`;
  if (!formats.has(key)) {
    formats.set(key, new Intl.NumberFormat("en-US", { minimumFractionDigits: least, maximumFractionDigits: most }));
  }
  return formats.get(key).format(value);
}

export const strike = (value) => fixed(value, 0, 6);
export const percent = (share, digits = 1) => (Number.isFinite(share) ? `${fixed(100 * share, digits)}%` : NONE);
// Rounded down, so that 100% means every one.
export const share = (part, digits = 0) => percent(part && Math.floor(part * 10 ** (digits + 2) + 1e-9) / 10 ** (digits + 2), digits);
export const points = (vols) => vols.map((vol) => (vol === null ? null : 100 * vol));

/** Two decimals, or as many as three significant digits take. */
export function money(value) {
  const needed = value ? 2 - Math.floor(Math.log10(Math.abs(value))) : 2;
  return fixed(value, 2, Math.min(Math.max(needed, 2), 10));
}

export function duration(seconds) {
  if (!Number.isFinite(seconds)) return NONE;
  const whole = Math.max(Math.floor(seconds), 0);
  if (whole < 120) return `${whole}s`;
  if (whole < 7200) return `${Math.floor(whole / 60)}m`;
  return whole < 172800 ? `${Math.floor(whole / 3600)}h` : `${fixed(Math.floor(whole / 86400), 0)}d`;
}

export const clock = (time) => new Date(time).toISOString().slice(11, 19);
export const days = (count) => fixed(count, count < 1 ? 2 : count < 9.95 ? 1 : 0);

export function day(time) {
  const date = new Date(time);
  const two = (number) => String(number % 100).padStart(2, "0");
  return `${two(date.getUTCDate())} ${MONTHS[date.getUTCMonth()]} ${two(date.getUTCFullYear())}`;
}

/** Dates, with the hour where two expiries share one. */
export function expiryNames(expiries) {
  const dates = expiries.map(day);
  const isShared = (at) => dates[at] === dates[at - 1] || dates[at] === dates[at + 1];
  return expiries.map((time, at) => (isShared(at) ? `${dates[at]} ${clock(time).slice(0, 5)}` : dates[at]));
}

export function tenor(count) {
  if (count < 1 / 24) return `${Math.ceil(1440 * count)}min`;
  if (count < 1) return `${fixed(24 * count, 0)}h`;
  if (count < 60) return `${fixed(count, 0)}d`;
  return count < 350 ? `${fixed(count / 30.4, 0)}m` : `${fixed(count / 365, 0, 1)}y`;
}
