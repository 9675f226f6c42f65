// The card that shows the memory by item size. There can be 63 size classes, which is too many to
// tell apart by color. So classes are grouped into a few bands of sizes, and are listed
// individually only on request.

const PAGE_BYTES = 1 << 20, MAX_SQUARES = 128;
const BANDS = [
  { name: "up to 64 B", maxBytes: 64, color: "blue" },
  { name: "up to 256 B", maxBytes: 256, color: "teal" },
  { name: "up to 1 KB", maxBytes: 1 << 10, color: "green" },
  { name: "up to 4 KB", maxBytes: 4 << 10, color: "amber" },
  { name: "up to 16 KB", maxBytes: 16 << 10, color: "orange" },
  { name: "large", maxBytes: Infinity, color: "pink" },
];
/**
 * The band for items whose values are on flash. Such an item keeps only its key, in a small chunk
 * whose size says nothing about the value's size.
 */
const ON_FLASH = { name: "keys of values on flash", color: "violet" };

/**
 * Returns the figures of each class. A class is split into two parts if only some of its items are
 * on flash.
 */
function classParts(scrape) {
  return scrape.samples("memcached_slab_current_pages").flatMap(({ slab, value: pages }) => {
    const of = name => scrape.total(`memcached_slab_${name}`, { slab });
    // The chunks of the large class are only the blocks that its items are built from, so their
    // size says nothing about the items' size.
    const chunkBytes = scrape.total("ringcached_large_slab_info", { slab }) ? Infinity : of("chunk_size_bytes");
    const items = of("current_items"), onFlash = scrape.total("ringcached_slab_number_on_flash", { slab });
    const evictions = scrape.rate("memcached_slab_items_evicted_total", { slab }, CALM_S);
    const part = (band, name, partItems) => {
      const share = items ? partItems / items : 1;
      return { band, name, slab, items: partItems, pages: share * pages, evictions: share * evictions, full: of("chunks_used") / of("current_chunks") };
    };
    const band = BANDS.find(({ maxBytes }) => chunkBytes <= maxBytes);
    return [
      (!onFlash || onFlash < items) && part(band, chunkBytes < Infinity ? size(chunkBytes) : band.name, items - onFlash),
      onFlash > 0 && part(ON_FLASH, "on flash", onFlash),
    ].filter(Boolean);
  });
}

/** Builds a map with a square for each `pagesPerSquare` pages, in the color of their owner. */
function pageMap(owners, pagesPerSquare) {
  let pagesSoFar = 0;
  return element("div", { id: "map" }, owners.flatMap(({ color, pages }) => {
    const first = Math.round(pagesSoFar / pagesPerSquare);
    pagesSoFar += pages;
    return Array.from({ length: Math.round(pagesSoFar / pagesPerSquare) - first }, () => element("div", { color }));
  }));
}

function showMemory(scrape) {
  const parts = classParts(scrape);
  const bands = [...BANDS, ON_FLASH].filter(band => parts.some(part => part.band === band)).map(band => {
    const total = field => sum(parts.filter(part => part.band === band).map(part => part[field]));
    return { ...band, pages: total("pages"), items: total("items"), evictions: total("evictions") };
  });
  const limit = scrape.total("memcached_limit_bytes"), indexBytes = scrape.total("ringcached_hash_bytes");
  const free = { color: "line", pages: scrape.total("ringcached_slab_global_page_pool") };
  // A small index has no page of its own, so count only memory that is neither free nor in a class.
  const otherBytes = Math.max(0, limit - scrape.total("memcached_malloced_bytes") - free.pages * PAGE_BYTES);
  const index = { color: "grey", pages: Math.floor(Math.min(indexBytes, otherBytes) / PAGE_BYTES) };
  const owners = [...bands, index, free];
  const pagesPerSquare = Math.max(1, Math.ceil(Math.round(sum(owners.map(owner => owner.pages))) / MAX_SQUARES));
  showCard("memory", [
    legend(`${plural(scrape.total("memcached_current_items"), "item")} in ${size(scrape.total("memcached_current_bytes"))} of ${size(limit)}`,
      swatch(index.color, `index ${size(indexBytes)}`), swatch(free.color, `free ${size(free.pages * PAGE_BYTES)}`),
      `a square is ${size(pagesPerSquare * PAGE_BYTES)}`),
    pageMap(owners, pagesPerSquare),
    bands.length > 0 && table(["Item size", "Memory", "Items", "Evictions/s"], bands.map(({ name, color, pages, items, evictions }) =>
      [swatch(color, name), size(pages * PAGE_BYTES), count(items), count(evictions)])),
    bands.length > 0 && element("details", { id: "classes" }, element("summary", {}, "Each size class"),
      table(["Chunk", "Class", "Pages", "Items", "Full", "Evictions/s"], parts.map(({ band, name, slab, pages, items, full, evictions }) =>
        [swatch(band.color, name), slab, count(pages), count(items), percent(full), count(evictions)]))),
  ]);
}
