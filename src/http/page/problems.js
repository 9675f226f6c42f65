// Finds what is wrong with the server. A problem has a level, a title, and sentences that give the
// cause and the remedy. The title stays the same for as long as the problem lasts.

/**
 * A loop that is silent for MAX_SILENCE_S, or a replica that lags by MAX_LAG_S, is a problem.
 * Idleness causes neither: an idle loop turns four times a second, and an idle primary is heard
 * from ten times a second.
 */
const MAX_SILENCE_S = 1.5, MAX_LAG_S = 5;

const bad = (title, ...text) => ({ level: "bad", title, text });
const warning = (title, ...text) => ({ level: "warning", title, text });

/**
 * Returns the problem for a server that does not answer. `lastHeard` is the Date of the last
 * answer, if there has been an answer.
 */
function contactProblem(isRefused, lastHeard) {
  const since = lastHeard && `The server was last heard at ${timeOfDay(lastHeard)}, ${duration((Date.now() - lastHeard) / 1000)} ago, ` +
    "and the figures below are from then. ";
  return bad("No answer", since, isRefused
    ? "The connection fails, so the server has stopped or the network is down."
    : "Requests go unanswered, so the server is frozen or the network is losing them.");
}

/** Returns the problems that the answers of /healthz, /readyz and /metrics show. */
function probeProblems({ healthz, readyz, metrics }, scrape) {
  const reason = readyz.text.trim();
  const unready = {
    starting: () => bad("Starting", "Clients are not served yet."),
    loading: () => bad("Loading", `Clients wait until the saved items have been read (${reason}).`),
    stopping: () => bad("Stopping", "The cache's ports are closed."),
    saving: () => bad("Saving", "The cache's ports are closed, and the items are being written to the snapshot."),
    cannot: () => bad("Journal failing", "Writes are refused, because the journal cannot be written. Check its disk. The log has the error."),
  }[reason.match(/^\w*/)[0]];
  // Leave this out if `replicaProblem` reports a problem, since that says more than /readyz does.
  const otherwise = () => !(scrape && replicaProblem(scrape)) && bad("Not ready", `/readyz says: ${reason}.`);
  return [
    !healthz.ok && bad("Stuck", `/healthz says: ${healthz.text.trim().replaceAll("\n", ", ")}.`),
    !readyz.ok && (unready ?? otherwise)(),
    !metrics.ok && bad("No figures", metrics.text ? `/metrics says: ${metrics.text.trim()}. ` : "/metrics is slow to answer. ", "The figures below are old."),
  ];
}

/** The reasons why a replica cannot follow its primary, keyed by the stat `replica_cause`. */
const LINK_FAILURES = {
  unresolved: "has a name that does not resolve",
  unreachable: "does not accept connections",
  tls: "fails the TLS handshake",
  login: "refuses the login, or wants one",
  refused: "feeds no replicas, since it lacks --allow-replicas",
  no_primary: "is itself a replica without a primary",
  closed: "has closed the connection",
  silent: "has fallen silent",
  damaged: "sends a stream that cannot be read",
};

function replicaProblem(scrape) {
  if (!scrape.total("ringcached_replica")) return null;
  const primary = ["The primary ", code(scrape.text("replica_primary"))], isStale = scrape.total("ringcached_replica_stale");
  const lag = scrape.total("ringcached_replica_lag_seconds"), lagBytes = scrape.total("ringcached_replica_lag_bytes");
  const age = ["The items here are ", duration(lag), " out of date. "], items = isStale ? age : ["There is no whole copy here yet. "];
  switch (scrape.text("replica_link")) {
    case "streaming":
      if (!isStale && lag < MAX_LAG_S) return null;
      return lagBytes && !isStale
        ? warning("Replica behind", ...primary, ` has ${size(lagBytes)} of changes still to send. `, ...age)
        : bad("Replica stale", ...primary, isStale ? " is itself a replica that is out of touch with its own primary. "
          : " answers, but has no newer changes. Either it is a replica that has lost its own primary, or the clocks differ. ", ...age);
    case "copying":
      return bad("Copying", ...primary, " is sending a new copy. ", ...items);
    case "diverged":
      return bad("Replica diverged", ...primary, " holds another cache. ", ...age, "Send ", code("replica resync"),
        " here to drop them and copy the primary. Send ", code("replica promote"), " instead only once no client can write to that primary.");
    default:
      return bad("No primary", ...primary, ` ${LINK_FAILURES[scrape.text("replica_cause")] ?? "has not answered yet"}. `, ...items);
  }
}

/** Whether any reading since the page was opened has shown a connected replica. */
let hasSeenReplica = false;

function lostReplicaProblem(scrape) {
  const connected = scrape.total("ringcached_replicas_connected");
  hasSeenReplica ||= connected > 0;
  return !connected && (hasSeenReplica || scrape.total("ringcached_replicas_copied_total") > 0)
    && warning("Replica lost", "This server had a replica, and has none now. A failover would lose every write since then.");
}

function refusedWritesProblem(scrape) {
  const refused = scrape.total("memcached_item_no_memory_total"), mayEvict = scrape.total("ringcached_evictions_enabled");
  // Under -M, refusals from before this page was opened still count, until a page of memory is free
  // or a write has succeeded.
  const isStillFull = refused > 0 && !mayEvict && !scrape.total("ringcached_slab_global_page_pool") && !scrape.recent("memcached_items_total");
  if (!isStillFull && !scrape.recent("memcached_item_no_memory_total")) return null;
  return bad("Refusing writes", `Lack of memory has refused ${plural(refused, "write")}. `, ...mayEvict
    ? ["Nothing could be evicted for them, as happens when large values in transit hold the memory."]
    : [code("-M"), " forbids evictions, so delete items, raise the limit with ", code("cache_memlimit"), ", or start without ", code("-M"), "."]);
}

function refusedConnectionsProblem(scrape) {
  const limit = scrape.total("memcached_max_connections");
  if (!scrape.total("memcached_accepting_connections")) {
    return bad("Refusing connections", "The server has run out of file descriptors or memory, and accepts no connection.");
  }
  return (scrape.total("memcached_current_connections") >= limit || scrape.recent("memcached_connections_rejected_total") > 0)
    && bad("Refusing connections", `The limit of ${plural(limit, "connection")} has been reached, and has turned away ` +
      `${count(scrape.total("memcached_connections_rejected_total"))}. Raise `, code("-c"), ", or find the client that holds them.");
}

function silentLoopProblem(scrape) {
  const silent = scrape.samples("ringcached_loop_silence_seconds").filter(({ value }) => value >= MAX_SILENCE_S);
  return silent.length > 0 && bad("Stuck", silent.map(({ loop, value }) => `Loop ${loop} has not turned for ${duration(value)}.`).join(" "));
}

/**
 * Reports a recent stall. A stall is over by the time that it is counted, but its clients may have
 * timed out.
 */
function stallProblem(scrape) {
  const length = scrape.total("ringcached_latency_last_stall_seconds"), age = scrape.total("ringcached_latency_seconds_since_stall");
  return length >= MAX_SILENCE_S && age < RECENT_S && warning("Held up", `A loop served nobody for ${delay(length)}, ${duration(age)} ago.`);
}

function flashProblems(scrape) {
  const recent = name => scrape.recent(`ringcached_${name}_total`);
  const errors = recent("extstore_io_errors") + recent("badcrc_from_extstore");
  if (scrape.total("ringcached_extstore_failing")) {
    return [bad("Flash failing", "The flash files cannot be written, so values that leave memory are evicted. Check their disk. The log has the error.")];
  }
  return [
    errors > 0 && warning("Flash errors", `The disk has had ${plural(errors, "error")} in the last minute. A value that cannot be read is a miss.`),
    recent("extstore_writes_refused") > 0 && warning("Flash behind", `In the last minute ${plural(recent("extstore_writes_refused"), "value")} ` +
      "could not go to flash. Writes outrun the disk, or the values are longer than a segment."),
  ];
}

/**
 * Returns every problem that the answers show, the gravest first. `scrape` is null if /metrics has
 * failed.
 */
function findProblems(answers, scrape) {
  const ofScrape = [silentLoopProblem, replicaProblem, refusedWritesProblem, refusedConnectionsProblem, flashProblems, lostReplicaProblem, stallProblem];
  const problems = [...probeProblems(answers, scrape), ...scrape ? ofScrape.flatMap(find => find(scrape)) : []].filter(Boolean);
  const distinct = problems.filter(({ title }, index) => problems.findIndex(other => other.title === title) === index);
  return ["bad", "warning"].flatMap(level => distinct.filter(problem => problem.level === level));
}
