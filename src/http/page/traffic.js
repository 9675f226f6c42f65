// The tiles with a graph, and the load of each loop.

const histories = {
  requests: new History(["blue", "violet"], count, 2),
  hits: new History(["green"], percent, 1),
  slowest: new History(["teal"], delay, 1e-4),
  evictions: new History(["amber"], count, 2),
  connections: new History(["blue"], count, 2),
};

function showTile(id, values, figure, ...notes) {
  histories[id].add(nowSeconds(), values);
  showCard(id, [element("div", { class: "figure" }, figure), legend(notes), histories[id].plot()]);
}

/** Advances the graphs while there is no reading, so that an outage shows as a gap. */
function showEmptyTiles() {
  Object.keys(histories).forEach(id => showTile(id, [], UNKNOWN, "no reading"));
}

function showTiles(scrape) {
  const gets = reads((name, labels) => scrape.rate(name, labels));
  const others = Math.max(0, scrape.rate("memcached_commands_total") - gets.all);
  showTile("requests", [gets.all, others], count(gets.all + others),
    swatch("blue", plural(gets.all, "get")), swatch("violet", plural(others, "other")));

  const ever = reads((name, labels) => scrape.total(name, labels));
  if (gets.all) showTile("hits", [gets.hits / gets.all], percent(gets.hits / gets.all), `${plural(gets.misses, "miss", "misses")} a second`);
  else showTile("hits", [], percent(ever.hits / ever.all), ever.all ? `of all ${plural(ever.all, "get")} so far` : "no gets so far");

  const p99 = recentLatency(scrape, 0.99);
  showTile("slowest", [p99], delay(p99), Number.isNaN(p99) ? "no requests now" : `median ${delay(recentLatency(scrape, 0.5))}`);

  const evictions = scrape.rate("memcached_items_evicted_total");
  showTile("evictions", [evictions], count(evictions), `${count(scrape.total("memcached_items_evicted_total"))} in all`);

  const connections = scrape.total("memcached_current_connections");
  showTile("connections", [connections], count(connections),
    `limit ${count(scrape.total("memcached_max_connections"))}`, `${count(scrape.total("memcached_connections_rejected_total"))} refused`);
}

/** With more loops than this, the loops are drawn as columns, and listed only on request. */
const MAX_LISTED_LOOPS = 8;

function showLoops(scrape) {
  const loops = scrape.samples("ringcached_loop_connections").map(({ loop, value: connections }) => {
    const load = Math.min(1, scrape.rate("ringcached_loop_cpu_seconds_total", { loop }));
    return { loop, connections, load, color: load > 0.9 ? "red" : "blue" };
  });
  const list = table(["Loop", "", "CPU", "Connections"],
    loops.map(({ loop, connections, load, color }) => [loop, bar([load, color]), percent(load), count(connections)]));
  const loads = loops.map(({ load }) => load);
  showCard("loops", loops.length <= MAX_LISTED_LOOPS ? [list] : [
    legend(plural(loops.length, "loop"), `average ${percent(sum(loads) / loops.length)}`, `busiest ${percent(Math.max(...loads))}`),
    element("div", { class: "columns" }, loops.map(({ load, color }) => element("div", { color, style: `height: ${100 * load || 0}%` }))),
    element("details", {}, element("summary", {}, "Each loop"), list),
  ]);
}
