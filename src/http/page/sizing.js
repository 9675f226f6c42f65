// The cards that show how more or less memory would change the hit ratio, and what compression
// saves or would save.

/**
 * Returns whether the gain from the hit ratio `low` to `high` is worth more memory. Near 100%, even
 * a small gain can remove most of the misses.
 */
const matters = (low, high) => high - low >= 0.02 || (high - low >= 0.005 && high - low >= (1 - low) / 3);

/**
 * Returns sentences that explain the curve. `at` maps each percentage of the memory `limit` to its
 * hit ratio.
 */
function sizingVerdict(at, limit) {
  const names = { 25: "A quarter of the memory", 50: "Half the memory", 200: "Twice the memory", 400: "Four times the memory" };
  const name = share => `${names[share]} (${size(limit * share / 100)})`;
  const larger = [200, 400].find(share => matters(at[100], at[share]));
  const smaller = [25, 50].find(share => !matters(at[share], at[100]));
  if (larger) {
    const spared = Math.round(100 * (at[larger] - at[100]) / (1 - at[100]));
    return [element("strong", {}, "More memory would help. "),
      `${name(larger)} would raise the hit ratio from ${percent(at[100])} to ${percent(at[larger])}, and spare ${spared}% of the misses.`];
  }
  if (smaller) {
    return [element("strong", {}, "Less memory would do. "),
      `${name(smaller)} would give a hit ratio of ${percent(at[smaller])}, against ${percent(at[100])} now and ${percent(at[400])} with four times as much.`];
  }
  return [element("strong", {}, "The memory is about right. "),
    `${name(50)} would lower the hit ratio from ${percent(at[100])} to ${percent(at[50])}, and four times as much would give only ${percent(at[400])}.`];
}

/**
 * Plots the hit ratio against memory. Each size is twice the size before it, so the sizes are
 * evenly spaced.
 */
function sizingCurve(at, limit) {
  const shares = Object.keys(at), x = index => 0.06 + 0.88 * index / (shares.length - 1);
  const points = shares.map((share, index) => [x(index), at[share]]);
  return plot({ lines: [{ color: "green", points }], top: 1, format: percent }, shares.flatMap((share, index) => {
    const left = `left: ${100 * x(index)}%`, now = share === "100" ? "now" : "";
    return [
      element("span", { class: `point ${now}`, style: `${left}; bottom: ${100 * at[share]}%` }, percent(at[share])),
      element("span", { class: `time ${now}`, style: left }, size(limit * share / 100), now && element("div", {}, now)),
    ];
  }));
}

/**
 * Builds the estimate of what --compress would gain, with a button to request it. The estimate is
 * made only on request, since compressing a sample of values takes CPU time.
 */
function compressionEstimate(scrape) {
  const ratio = "ringcached_sizing_compress_ratio", values = "ringcached_sizing_compress_sampled_values";
  const age = duration(scrape.total("ringcached_sizing_compress_age_seconds"));
  const finding = scrape.has(ratio) ? [` would make a sample of ${plural(scrape.total(values), "value")} ${scrape.total(ratio).toFixed(1)} times smaller. `, `It was tried ${age} ago. `]
    : scrape.has(values) ? [" cannot be judged from so few values. "] : [" may fit more items in the same memory. "];
  return element("p", { id: "estimate" }, code("--compress"), finding,
    element("button", { "data-path": "compression" }, scrape.has(values) ? "Estimate again" : "Estimate"));
}

function showSizing(scrape) {
  const of = name => scrape.total(`ringcached_sizing_${name}`);
  const at = Object.fromEntries(scrape.samples("ringcached_sizing_hit_ratio").map(it => [it.memory_percent, it.value]));
  const basis = `${count(of("sampled_reads"))} sampled reads of ${plural(of("sampled_keys"), "key")} in the last ${duration(of("window_seconds"))}`;
  const curve = () => [element("p", { id: "verdict" }, sizingVerdict(at, of("memory_bytes"))), sizingCurve(at, of("memory_bytes")), note(`Estimated from ${basis}.`)];
  showCard("sizing", [
    ...scrape.has("ringcached_sizing_hit_ratio") ? curve()
      : !scrape.total("ringcached_evictions_enabled")
        ? [note("There is no estimate under ", code("-M"), ", since nothing is evicted.")]
        : [note(`There is too little traffic for an estimate: ${basis}.`)],
    !scrape.has("ringcached_compress_items") && compressionEstimate(scrape),
  ]);
}

function showCompression(scrape) {
  if (!scrape.has("ringcached_compress_items")) return showCard("compression", null);
  const of = name => scrape.total(`ringcached_compress_${name}`), plain = of("plain_bytes"), stored = of("stored_bytes");
  const cpu = name => `${delay(scrape.total(name))} in all, ${percent(scrape.rate(name, {}, CALM_S))} of a core`;
  showCard("compression", [
    bar([stored / plain, "teal"]),
    legend(swatch("teal", `${size(stored)} stored`), swatch("line", `${size(plain)} plain`), `in ${plural(of("items"), "item")}`,
      `${plural(of("dictionaries"), "dictionary", "dictionaries")} of ${size(of("dictionary_bytes"))}`),
    facts(fact("Ratio", plain ? `${of("ratio").toFixed(2)}×` : UNKNOWN),
      fact("CPU to compress", cpu("ringcached_compress_seconds_total")), fact("CPU to expand", cpu("ringcached_expand_seconds_total"))),
  ]);
}
