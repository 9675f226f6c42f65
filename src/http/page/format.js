// Formats numbers as text. An unknown number is NaN, and shows as a dash.

const UNKNOWN = "–";
const sum = numbers => numbers.reduce((a, b) => a + b, 0);
const orUnknown = format => number => Number.isFinite(number) ? format(number) : UNKNOWN;

const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
const count = orUnknown(number =>
  number >= 10000 ? compact.format(number) : (+number.toFixed(number < 10 ? 1 : 0)).toLocaleString("en"));
const plural = (number, noun, nouns = `${noun}s`) => `${count(number)} ${count(number) === "1" ? noun : nouns}`;
const percent = orUnknown(share => `${+(100 * share).toFixed(1)}%`);

const size = orUnknown(bytes => {
  const power = Math.min(4, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${+(bytes / 1024 ** power).toFixed(1)} ${["B", "KB", "MB", "GB", "TB"][power]}`;
});

const duration = orUnknown(seconds => {
  const [length, unit] = [[86400, "d"], [3600, "h"], [60, "min"]].find(([s]) => seconds >= 2 * s) ?? [1, "s"];
  return `${Math.floor(seconds / length)} ${unit}`;
});

/** Formats a time that may be far shorter than a second. */
const delay = orUnknown(seconds => {
  if (seconds >= 10) return duration(seconds);
  const [length, unit] = [[1, "s"], [1e-3, "ms"]].find(([s]) => seconds >= s) ?? [1e-6, "µs"];
  return seconds ? `${+(seconds / length).toPrecision(2)} ${unit}` : "0 s";
});

const timeOfDay = date => date.toLocaleTimeString("en-GB", { hour: "2-digit", minute: "2-digit", second: "2-digit", timeZoneName: "short" });
