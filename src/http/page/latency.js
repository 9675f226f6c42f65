// The card that shows the time that requests spend in the server, which tells a slow server from a
// slow network.

const PERCENTILES = [["50", "Median"], ["90", "p90"], ["99", "p99"], ["99.9", "p99.9"], ["100", "Longest"]];
const PATHS = { memory: "Memory", flash: "Flash", journal: "Journal" };

/**
 * Returns the time within which this `share` of the requests since the last reading were answered,
 * or NaN if there were no requests.
 */
function recentLatency(scrape, share) {
  const metric = "ringcached_request_duration_seconds_bucket";
  const buckets = [...new Set(scrape.samples(metric).map(({ le }) => le))].map(le => ({ bound: Number(le), requests: scrape.rise(metric, { le }) }));
  const wanted = share * buckets.at(-1)?.requests;
  if (!(wanted > 0)) return NaN;
  const index = buckets.findIndex(({ requests }) => requests >= wanted);
  const low = buckets[index - 1] ?? { bound: 0, requests: 0 }, high = buckets[index];
  // The last bucket's bound is "+Inf", which parses as NaN.
  if (Number.isNaN(high.bound)) return low.bound;
  return low.bound + (high.bound - low.bound) * (wanted - low.requests) / (high.requests - low.requests);
}

function showLatency(scrape) {
  const of = (name, labels) => scrape.total(`ringcached_latency_${name}`, labels);
  const span = `the last ${duration(of("window_seconds"))}`;
  const rows = Object.entries(PATHS).filter(([path]) => scrape.samples("ringcached_latency_percentile_seconds", { path }).length)
    .map(([path, name]) => [name, ...PERCENTILES.map(([percentile]) => delay(of("percentile_seconds", { path, percentile })))]);
  showCard("latency", [
    rows.length > 0 && table(["Path", ...PERCENTILES.map(([, heading]) => heading)], rows),
    note(rows.length ? `From a request's arrival to its reply, in ${span}. If clients see much more, look at the network. ` : `There was no request in ${span}. `),
    of("stalls_total") > 0 && notice("", `Loops have been held up for 100 ms or more ${plural(of("stalls_total"), "time")}, ` +
      `for ${delay(of("longest_stall_seconds"))} at worst. The last time was ${duration(of("seconds_since_stall"))} ago, for ${delay(of("last_stall_seconds"))}.`),
  ]);
}
