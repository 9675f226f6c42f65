// The cards that show the hot keys, from /hotkeys, and the counts of `stats detail`, from
// /prefixes.

const MAX_KEYS = 10;
/**
 * Keys with fewer requests a second than this are hidden. A server with almost no traffic lists
 * every key that it has seen, and those keys are not hot.
 */
const MIN_KEY_RATE = 1;

/** Builds a note that says why /hotkeys or /prefixes has returned no keys. */
const refusal = ({ status, text }) => status === 403 ? note("Keys are not shown under ", code("-X"), ".") : note(text);

function showKeys(answer) {
  if (!answer.ok) return showCard("keys", [refusal(answer)]);
  const keys = answer.text.split("\n").map(line => line.split(" ")).filter(([, rate]) => rate >= MIN_KEY_RATE).slice(0, MAX_KEYS);
  const rows = keys.map(([key, rate]) => [code(key), bar([rate / keys[0][1], "amber"]), count(Number(rate))]);
  showCard("keys", [rows.length ? table(["Key", "", "Requests/s"], rows) : note("No key stands out.")]);
}

function showDetail(answer, scrape) {
  if (!answer.ok) return showCard("detail", [refusal(answer)]);
  const rows = [...answer.text.matchAll(/^PREFIX (\S*) get (\d+) hit (\d+) set (\d+) del (\d+)/gm)]
    .map(([, prefix, gets, hits, sets, deletes]) => [code(prefix), count(+gets), count(+sets), count(+deletes), percent(hits / gets)]);
  const state = scrape.total("ringcached_detail_enabled")
    ? note(rows.length ? "Counting." : "Counting, but no key with a prefix has been requested yet.")
    : note(rows.length ? "Not counting, so these counts are old. " : "Not counting. ", "Send ", code("stats detail on"), " to count every request.");
  showCard("detail", [state, rows.length > 0 && table(["Prefix", "Gets", "Sets", "Deletes", "Hit ratio"], rows)]);
}
