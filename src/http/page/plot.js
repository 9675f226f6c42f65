// Line plots. A plot's area is 100 by 100 units, whatever its size on the screen.

const MIN_SPAN_S = 30, MAX_SPAN_S = 300;
/**
 * Two readings that are further apart than this are not joined by a line, since nothing is known
 * about the time between them.
 */
const MAX_GAP_S = 3;

/**
 * Builds a plot. Each line has a `color` and `points`, whose x and y run from 0 to 1. `top` is the
 * value at y = 1.
 */
function plot({ lines, top, format }, ...labels) {
  const place = ([x, y]) => `${(100 * x).toFixed(2)},${(100 - 100 * y).toFixed(2)}`;
  const draw = ({ color, points }) => {
    // The first point is repeated, so that a line with only one point shows as a dot.
    const line = `M${[points[0], ...points].map(place).join("L")}`;
    const area = `${line}L${place([points.at(-1)[0], 0])}L${place([points[0][0], 0])}`;
    return [shape("path", { class: "area", color, d: area }), shape("path", { class: "line", color, d: line })];
  };
  return element("div", { class: "plot" },
    shape("svg", { viewBox: "0 0 100 100", preserveAspectRatio: "none", "aria-hidden": true },
      shape("path", { class: "grid", d: "M0,0H100M0,50H100M0,100H100" }), lines.flatMap(draw)),
    [0, 0.5, 1].map(y => element("span", { class: "level", style: `top: ${100 - 100 * y}%` }, format(y * top))),
    ...labels);
}

/** Returns a round number that is at least `peak`. */
function roundUp(peak) {
  const magnitude = 10 ** Math.floor(Math.log10(peak));
  return magnitude * [1, 2, 4, 6, 8, 10].find(step => step * magnitude >= peak);
}

/** The last few minutes of one or more series of numbers. Each series has its own color. */
class History {
  #points = [];

  /** The vertical axis always reaches at least `minTop`. */
  constructor(colors, format, minTop) {
    Object.assign(this, { colors, format, minTop });
  }

  /** Adds a number to each series. A missing number or NaN leaves a gap. */
  add(seconds, values) {
    this.#points = [...this.#points.filter(point => point.seconds > seconds - MAX_SPAN_S), { seconds, values }];
  }

  plot() {
    const now = this.#points.at(-1).seconds, span = Math.max(MIN_SPAN_S, now - this.#points[0].seconds);
    const top = roundUp(Math.max(this.minTop, ...this.#points.flatMap(point => point.values).filter(Number.isFinite)));
    const lines = this.colors.flatMap((color, series) => this.#runs(series).map(run => (
      { color, points: run.map(({ seconds, values }) => [1 - (now - seconds) / span, values[series] / top]) })));
    return plot({ lines, top, format: this.format },
      element("span", { class: "time", style: "left: 0" }, `${duration(span)} ago`),
      element("span", { class: "time", style: "right: 0" }, "now"));
  }

  /** Returns the stretches of points in which a series has no gap. */
  #runs(series) {
    const runs = [[]];
    for (const point of this.#points) {
      const isKnown = Number.isFinite(point.values[series]);
      if (!isKnown || point.seconds - runs.at(-1).at(-1)?.seconds > MAX_GAP_S) runs.push([]);
      if (isKnown) runs.at(-1).push(point);
    }
    return runs.filter(run => run.length > 0);
  }
}
