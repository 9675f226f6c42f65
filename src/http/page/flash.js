// The card that shows the flash tier.

/**
 * Returns whether old values are being evicted to make room for new values. The cleaner keeps a few
 * segments free even in a full file.
 */
function isFlashFull(scrape) {
  const of = name => scrape.total(`memcached_extstore_${name}`);
  const hasNoRoom = of("pages_free") <= Math.max(4, of("pages_used") / 20) && of("bytes_used") > of("bytes_fragmented");
  return scrape.recent("memcached_extstore_objects_evicted_total") > 0 || (of("objects_evicted_total") > 0 && hasNoRoom);
}

/** Describes a counter of evicted values: its total, and its rate if it is still rising. */
function evictedValues(scrape, name) {
  const rate = scrape.rate(name, {}, CALM_S);
  return `${plural(scrape.total(name), "value")} so far${rate > 0 ? `, and ${count(rate)} a second now` : ""}`;
}

function showFlash(scrape) {
  const of = name => scrape.total(`memcached_extstore_${name}`), limit = of("bytes_limit");
  if (!limit) return showCard("flash", null);
  const perSecond = name => orUnknown(bytes => `${size(bytes)}/s`)(scrape.rate(`memcached_extstore_${name}_total`, {}, CALM_S));
  const hits = reads((name, labels) => scrape.rise(name, labels, CALM_S)).hits;
  const errors = scrape.total("ringcached_extstore_io_errors_total") + scrape.total("ringcached_badcrc_from_extstore_total");
  const disk = scrape.total("ringcached_extstore_failing") ? "failing" : errors ? plural(errors, "error") : "sound";
  const limited = "ringcached_extstore_writes_limited_total";
  showCard("flash", [
    bar([of("bytes_used") / limit, "violet"], [of("bytes_fragmented") / limit, "grey"]),
    legend(swatch("violet", `${plural(of("objects_used"), "value")} in ${size(of("bytes_used"))} of ${size(limit)}`),
      swatch("grey", `${size(of("bytes_fragmented"))} dead`)),
    facts(
      fact("Share of hits", percent(Math.min(1, scrape.rise("ringcached_get_extstore_total", {}, CALM_S) / hits))),
      fact("Read", perSecond("bytes_read")),
      fact("Written", perSecond("bytes_written")),
      fact("Amplification", of("bytes_written_total") ? scrape.total("ringcached_extstore_write_amplification").toFixed(2) : UNKNOWN),
      fact("Disk", disk, disk === "sound" ? "" : "bad")),
    isFlashFull(scrape) &&
      notice("", `The file is full, so old values are evicted for new ones: ${evictedValues(scrape, "memcached_extstore_objects_evicted_total")}.`),
    scrape.total(limited) > 0 && notice(scrape.recent(limited) ? "warning" : "", code("ext_write_limit"),
      ` evicts what it keeps from being written: ${evictedValues(scrape, limited)}.`),
  ]);
}
