// Reads /metrics, and compares a reading with the readings before it.

/** Readings are kept for so long, which is also for how long an event counts as recent. */
const RECENT_S = 60;
/** A rate in a table is the average of so long, so that the table is calm enough to read. */
const CALM_S = 10;

const nowSeconds = () => performance.now() / 1000;

/** The samples of a text in Prometheus's format, by the name of their metric. A sample has its labels and a `value`. */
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

  /** The text of a stat that is no number, or "". */
  text(stat) { return this.samples(`ringcached_${stat}_info`)[0]?.[stat] ?? ""; }

  /** The oldest reading of the last `seconds`, or else the reading before this one. */
  start(seconds) { return this.earlier.find(it => it.seconds >= this.seconds - seconds) ?? this.earlier.at(-1); }

  /** By how much a counter has risen in the last `seconds`. It is NaN at first, and across a restart or `stats reset`. */
  rise(name, labels, seconds = 0) {
    const rise = this.total(name, labels) - this.start(seconds)?.total(name, labels);
    return rise >= 0 ? rise : NaN;
  }

  rate(name, labels, seconds = 0) { return this.rise(name, labels, seconds) / (this.seconds - this.start(seconds)?.seconds); }

  /** By how much a counter has risen recently, or 0 if that is not known. */
  recent(name) { return this.rise(name, {}, RECENT_S) || 0; }
}

/** The hits and misses of all reads. memcached's stats count a read that touches as a touch, so those are added.
    `measure` takes a metric's name and labels, and gives its total or its rate. */
function reads(measure) {
  const gets = status => measure("memcached_commands_total", { command: "get", status });
  const hits = gets("hit") + measure("ringcached_gat_hits_total"), misses = gets("miss") + measure("ringcached_gat_misses_total");
  return { hits, misses, all: hits + misses };
}
