// The cards that show memory by key prefix, and traffic by client.

const MAX_ROWS = 7, REST = "(other)";

/**
 * Returns a row for each value of `label`, in the server's order. A row has the value as its
 * `name`, and for each of `fields` the figure from the metric `${family}_${field}`. A figure that
 * the server leaves out is NaN. The rows after the first MAX_ROWS are summed into one row.
 */
function gather(scrape, family, label, fields) {
  const figure = (field, names) => scrape.has(`${family}_${field}`)
    ? sum(names.map(name => scrape.total(`${family}_${field}`, { [label]: name }))) : NaN;
  const entry = (name, names) => ({ name, ...Object.fromEntries(fields.map(field => [field, figure(field, names)])) });
  const names = scrape.samples(`${family}_${fields[0]}`).map(sample => sample[label]);
  const listed = names.filter(name => name !== REST).slice(0, MAX_ROWS), rest = names.filter(name => !listed.includes(name));
  return [...listed.map(name => entry(name, [name])), ...rest.length ? [entry(REST, rest)] : []]
    .filter(it => fields.some(field => it[field] > 0));
}

/** Builds a table with many columns. On a phone, each row's name gets a line of its own. */
const wideTable = (headings, rows) => element("div", { class: "wide" }, table(headings, rows));

function showPrefixes(scrape, areKeysShown) {
  if (!areKeysShown) return showCard("prefixes", null);
  const of = name => scrape.total(`ringcached_prefixes_${name}`), seconds = Math.max(1, of("window_seconds"));
  const prefixes = gather(scrape, "ringcached_prefix", "prefix", ["bytes", "items", "gets", "hits", "evictions"]);
  const allBytes = sum(prefixes.map(it => it.bytes));
  const rows = prefixes.map(({ name, bytes, items, gets, hits, evictions }) =>
    [code(name), bar([bytes / allBytes, "blue"]), size(bytes), count(items), count(gets / seconds), percent(hits / gets), count(evictions / seconds)]);
  showCard("prefixes", !rows.length ? [note("There are too few items to tell.")] : [
    wideTable(["Prefix", "", "Memory", "Items", "Gets/s", "Hits", "Evicted/s"], rows),
    note(`Estimated from ${plural(of("sampled_items"), "item")}, and from ${count(of("sampled_gets"))} sampled gets in the last ${duration(seconds)}.`),
  ]);
}

function showClients(scrape, areKeysShown) {
  if (!areKeysShown) return showCard("clients", null);
  const seconds = Math.max(1, scrape.total("ringcached_clients_window_seconds"));
  const tables = [["Address", "ringcached_client", "address"], ["Login", "ringcached_login", "login"]].flatMap(([heading, family, label]) => {
    const clients = gather(scrape, family, label, ["requests", "bytes_read", "bytes_written", "connections"]);
    const allRequests = sum(clients.map(it => it.requests));
    const rows = clients.map(it => [code(it.name), bar([it.requests / allRequests, "violet"]), count(it.requests / seconds),
      size(it.bytes_read / seconds), size(it.bytes_written / seconds), count(it.connections / seconds)]);
    return rows.length ? [wideTable([heading, "", "Requests/s", "In/s", "Out/s", "Connects/s"], rows)] : [];
  });
  showCard("clients", [...tables, note(`${tables.length ? "Averages of" : "Nobody has asked in"} the last ${duration(seconds)}.`)]);
}
