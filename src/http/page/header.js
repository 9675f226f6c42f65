// The top of the page: the server's overall state, its problems, and what kind of server it is.

/** The cache's first address, for the title of the browser's tab. */
let cacheName = "";

function showProblems(problems) {
  const { level, title } = problems[0] ?? { level: "good", title: "Serving" };
  // A screen reader announces each change of this element, so it holds only the title, which rarely
  // changes.
  update(byId("health"), [title]);
  if (byId("health").className !== level) {
    byId("health").className = level;
    const color = { good: "2f6fed", warning: "dd9410", bad: "d92d3f" }[level];
    byId("icon").href = "data:image/svg+xml," + encodeURIComponent(
      `<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 16 16"><circle cx="8" cy="8" r="5.5" fill="none" stroke="#${color}" stroke-width="3"/></svg>`);
  }
  // Each sentence is a separate node, so that selected text in one sentence survives a change in
  // another.
  update(byId("problems"), problems.map(({ level, title, text }) =>
    element("li", { class: level }, element("strong", {}, `${title}. `), text)));
  document.title = `${problems.length ? `${title} · ` : ""}ringcached ${cacheName}`;
}

/**
 * Returns the addresses at which clients reach the cache. A wildcard address is shown as the host
 * that served this page, since the listener is reachable there too.
 */
function cacheAddresses(scrape) {
  const name = ({ address }) => address.replace(/^(tcp|udp)6?:(0\.0\.0\.0|\[::\]):/, `$1:${location.hostname}:`)
    .replace(/^tcp6?:/, "");
  return [...new Set(scrape.samples("ringcached_listener_info").map(name))];
}

function showAbout(scrape) {
  const addresses = cacheAddresses(scrape);
  cacheName = addresses[0] ?? "";
  update(byId("about"), [addresses.join(", "), ` · version ${scrape.text("version")} · up `, duration(scrape.total("memcached_uptime_seconds"))]);
}

function showState(scrape) {
  const of = name => scrape.total(`ringcached_${name}`);
  const link = scrape.text("replica_link"), lag = of("replica_lag_seconds");
  const journal = !of("journal_enabled") ? "off" : of("journal_failing") ? "failing" : of("journal_bytes") ? size(of("journal_bytes")) : "replaying";
  update(byId("state"), [
    fact("Role", scrape.text("role")),
    ...of("replica") ? [
      fact("Primary", scrape.text("replica_primary")),
      fact("Link", link, link === "streaming" ? "" : "bad"),
      (link === "streaming" || of("replica_stale")) && fact("Lag", delay(lag), lag < MAX_LAG_S && !of("replica_stale") ? "" : "bad"),
    ] : [],
    fact("Replicas", count(of("replicas_connected"))),
    fact("Journal", journal, journal === "failing" ? "bad" : ""),
    of("warming") && fact("Warming", warmingProgress(of)),
  ]);
}

/** Describes the progress of warming. There is a percentage only if the source is being copied. */
function warmingProgress(of) {
  const items = plural(of("warming_copied_total") + of("warming_fetched_total"), "item");
  const share = of("warming_expected") ? percent(Math.min(1, of("warming_scanned_total") / of("warming_expected"))) : "";
  const timeouts = of("warming_timeouts_total") ? plural(of("warming_timeouts_total"), "timeout") : "";
  return [share, items, timeouts].filter(Boolean).join(", ");
}
