// The card that shows why reads miss.

const CAUSES = {
  evicted: { name: "Evicted", color: "amber", meaning: "Most misses are of items that were evicted to make room." },
  expired: { name: "Expired", color: "teal", meaning: "Most misses are of items that have expired. More memory would not help those." },
  never_set: { name: "Never set", color: "blue", meaning: "Most misses are of keys that nobody has stored. More memory would not help those." },
  deleted: { name: "Deleted", color: "violet", meaning: "Most misses are of items that a client has deleted." },
  flushed: { name: "Flushed", color: "pink", meaning: "Most misses are of items that a flush has removed." },
  unknown: { name: "Unknown", color: "grey", meaning: "Most misses are of keys that the server no longer remembers." },
};

function showMisses(scrape) {
  const of = name => scrape.total(`ringcached_misses_${name}`), misses = of("misses"), span = `the last ${duration(of("window_seconds"))}`;
  if (!misses) return showCard("misses", [note(`No read has missed in ${span}.`)]);
  const basis = `${plural(misses, "miss", "misses")} in ${span}, of which the sample has ${count(of("sampled_misses"))}`;
  if (!scrape.has("ringcached_misses_by_cause")) return showCard("misses", [note(`There are too few to tell: ${basis}.`)]);
  const causes = Object.entries(CAUSES).map(([cause, look]) => ({ ...look, share: scrape.total("ringcached_misses_by_cause", { cause }) / misses }))
    .filter(({ share }) => share > 0);
  showCard("misses", [
    element("p", {}, causes.find(({ share }) => share > 0.5)?.meaning ?? "No one cause explains most of the misses."),
    bar(...causes.map(({ share, color }) => [share, color])),
    facts(causes.map(({ name, color, share }) => element("div", {}, element("dt", {}, swatch(color, name)), element("dd", {}, percent(share))))),
    note(`Estimated from ${basis}.`),
  ]);
}
