// Reads /metrics, and compares a reading with the readings before it.

/** Readings are kept for this long, which is also how long an event counts as recent. */
const RECENT_S = 60;
/** A rate in a table is averaged over this long, so that the table is steady enough to read. */
const CALM_S = 10;

const nowSeconds = () => performance.now() / 1000;

/**
 * Parses Prometheus's text format into a map from each metric's name to its samples. A sample is an
 * object with its labels and a `value`.
 */
function parseMetrics(text) {
  const families = new Map();
  const unescape = label => label.replace(/\\(.)/g, (_, letter) => letter === "n" ? "\n" : letter);
  for (const [, name, labelText = "", value] of text.matchAll(/^(\w+)(?:\{(.*)\})? (\S+)$/gm)) {
    const labels = [...labelText.matchAll(/(\w+)="((?:[^"\\]|\\.)*)"/g)].map(([, label, text]) => [label, unescape(text)]);
    if (!families.has(name)) families.set(name, []);
    families.get(name).push({ ...Object.fromEntries(labels), value: Number(value) });
  }
  return families;
}

/** One reading of /metrics. */
class Scrape {
  constructor(text, before) {
    this.seconds = nowSeconds();
    this.families = parseMetrics(text);
    const isSameRun = before && before.total("ringcached_pid") === this.total("ringcached_pid")
      && before.total("memcached_uptime_seconds") <= this.total("memcached_uptime_seconds");
    /** The recent readings of the same process, oldest first. */
    this.earlier = isSameRun ? [...before.earlier.splice(0).filter(it => it.seconds > this.seconds - RECENT_S), before] : [];
  }

  has(name) { return this.families.has(name); }

  samples(name, labels = {}) {
    const wanted = Object.entries(labels);
    return (this.families.get(name) ?? []).filter(sample => wanted.every(([label, text]) => sample[label] === text));
  }

  total(name, labels) { return sum(this.samples(name, labels).map(sample => sample.value)); }

  /** Returns the value of a stat that is a text, or "" if the stat is absent. */
  text(stat) { return this.samples(`ringcached_${stat}_info`)[0]?.[stat] ?? ""; }

  /** Returns the oldest reading of the last `seconds`, or else the previous reading. */
  start(seconds) { return this.earlier.find(it => it.seconds >= this.seconds - seconds) ?? this.earlier.at(-1); }

  /**
   * Returns how much a counter has risen in the last `seconds`. The result is NaN at the first
   * reading, and across a restart or a `stats reset`.
   */
  rise(name, labels, seconds = 0) {
    const rise = this.total(name, labels) - this.start(seconds)?.total(name, labels);
    return rise >= 0 ? rise : NaN;
  }

  rate(name, labels, seconds = 0) { return this.rise(name, labels, seconds) / (this.seconds - this.start(seconds)?.seconds); }

  /** Returns how much a counter has risen in the last RECENT_S, or 0 if that is not known. */
  recent(name) { return this.rise(name, {}, RECENT_S) || 0; }
}

/**
 * Returns the hits and misses of all reads. memcached's stats count a read that also touches as a
 * touch, so such reads are added here. `measure` takes a metric's name and labels, and returns the
 * metric's total or its rate.
 */
function reads(measure) {
  const gets = status => measure("memcached_commands_total", { command: "get", status });
  const hits = gets("hit") + measure("ringcached_gat_hits_total"), misses = gets("miss") + measure("ringcached_gat_misses_total");
  return { hits, misses, all: hits + misses };
}
