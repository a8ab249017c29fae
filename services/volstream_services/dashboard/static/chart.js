// A panel with a Plotly chart that can be redrawn under the user's hands.

import { find, sync, write } from "./dom.js";
import { CONFIG } from "./theme.js";

export class Chart {
  #subject;
  #build;
  #zoom = {};
  #ranges = {};
  #isHeld = false;
  #isWired = false;

  /** `clicked` gets Plotly's point. */
  constructor(id, clicked = () => {}) {
    const part = (name) => find(`#${id} .${name}`);
    Object.assign(this, { plot: part("plot"), note: part("note"), absent: part("absent"), reset: part("reset"), key: part("key"), clicked });
    this.reset.onclick = () => this.unzoom();
    // To redraw during a drag would end it.
    this.plot.addEventListener("pointerdown", () => (this.#isHeld = true), true);
    for (const ending of ["pointerup", "pointercancel", "blur"]) addEventListener(ending, () => this.#release());
    new ResizeObserver(() => this.redraw()).observe(this.plot);
  }

  /** `build` returns {data, layout}. The zoom lasts for as long as `subject` is the same. */
  show(subject, build, note = "", noteClass = "") {
    if (subject !== this.#subject) [this.#subject, this.#zoom, this.#ranges] = [subject, {}, {}];
    this.#build = build;
    write(this.absent, "");
    write(this.note, note, `note ${noteClass}`);
    this.note.title = note;
    return this.redraw();
  }

  clear(why) {
    this.#build = null;
    write(this.absent, why);
    write(this.note, "");
    this.reset.hidden = true;
    this.#showKey([]);
  }

  async redraw() {
    const [width, height] = [this.plot.clientWidth, this.plot.clientHeight];
    if (!this.#build || this.#isHeld || width < 50 || height < 50) return;
    const { data, layout } = this.#build();
    for (const [name, range] of Object.entries(this.#zoom)) layout[name].range = [...range];
    this.reset.hidden = !Object.keys(this.#zoom).length;
    this.#showKey(data);
    await Plotly.react(this.plot, data, { ...layout, width, height }, CONFIG);
    if (!this.#isWired) this.#wire();
  }

  zoomed(name) {
    return this.#zoom[name];
  }

  unzoom() {
    [this.#zoom, this.#ranges] = [{}, {}];
    return this.redraw();
  }

  /** A padded range around the values, which stays put until they leave it or shrink well inside it. */
  steady(name, values, padding = 0.08) {
    let [low, high] = [Infinity, -Infinity];
    for (const value of values) if (Number.isFinite(value)) [low, high] = [Math.min(low, value), Math.max(high, value)];
    if (low > high) return [0, 1];
    const span = Math.max(high - low, 0.02 * Math.abs(high), 1e-12);
    const last = this.#ranges[name];
    if (!last || low < last[0] || high > last[1] || last[1] - last[0] > (1.15 + 2 * padding) * span) {
      const [middle, reach] = [(low + high) / 2, (0.5 + padding) * span];
      this.#ranges[name] = [middle - reach, middle + reach];
    }
    return [...this.#ranges[name]];
  }

  /** Plotly's own legend takes too much room in a small panel. */
  #showKey(data) {
    if (!this.key) return;
    sync(this.key, "span", data.filter((trace) => trace.meta && trace.x.length), (entry, { name, meta: [sign, color] }) => {
      write(entry, name);
      entry.dataset.sign = sign;
      entry.style.setProperty("--sign", color);
    });
  }

  #release() {
    if (!this.#isHeld) return;
    // After Plotly's own handlers, which come with the mouse event that follows.
    setTimeout(() => {
      this.#isHeld = false;
      this.redraw();
    }, 30);
  }

  #wire() {
    this.#isWired = true;
    this.plot.on("plotly_click", (event) => this.clicked(event.points[0]));
    this.plot.on("plotly_doubleclick", () => this.unzoom());
    this.plot.on("plotly_relayout", (change) => {
      for (const key of Object.keys(change)) {
        const name = key.match(/^([xy]axis\d*)\.range/)?.[1];
        if (name) this.#zoom[name] = [...this.plot.layout[name].range];
      }
      this.reset.hidden = !Object.keys(this.#zoom).length;
    });
  }
}
