// Polls the server once a second, and shows its figures, or that it does not answer.

const INTERVAL_MS = 1000;
/**
 * After PATIENCE_MS the page says that there is no answer. After TIMEOUT_MS it abandons the
 * request.
 */
const PATIENCE_MS = 1500, TIMEOUT_MS = 8000;

let lastHeard = null, lastScrape = null;

async function read(path) {
  // Do not resolve against the document's URL. That may contain a login, and fetch refuses such
  // URLs.
  const url = new URL(path, location.origin + location.pathname);
  const response = await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) });
  // Only a proxy gives these codes. They mean that the server is unreachable, which fetch itself
  // reports as a TypeError.
  if ([502, 504].includes(response.status)) throw new TypeError("the proxy cannot reach the server");
  return { ok: response.ok, status: response.status, text: await response.text() };
}

/** Fetches all paths at once, and returns their answers in an object that is keyed by path. */
async function readAll(...paths) {
  return Object.fromEntries(await Promise.all(paths.map(async path => [path, await read(path)])));
}

function showWithoutFigures(problems) {
  showProblems(problems);
  showEmptyTiles();
  document.body.classList.add("stale");
}

function show(answers) {
  if (!answers.metrics.ok) return showWithoutFigures(findProblems(answers, null));
  const scrape = lastScrape = new Scrape(answers.metrics.text, lastScrape);
  showAbout(scrape);
  showProblems(findProblems(answers, scrape));
  [showState, showTiles, showSizing, showMemory, showCompression, showFlash, showMisses, showLatency, showLoops].forEach(showPart => showPart(scrape));
  [showPrefixes, showClients].forEach(showPart => showPart(scrape, answers.hotkeys.status !== 403));
  showKeys(answers.hotkeys);
  showDetail(answers.prefixes, scrape);
  document.body.classList.remove("stale");
}

/** Returns the answers of all paths. If contact is lost, shows that and returns null. */
async function ask() {
  // The probes, /healthz and /readyz, take no lock. So they can tell a stuck shard from a frozen
  // process.
  let probes = null;
  const watchdog = setInterval(() => {
    if (!probes) return showWithoutFigures([contactProblem(false, lastHeard)]);
    showWithoutFigures(findProblems({ ...probes, metrics: { ok: false } }, null));
    // If the probes now fail too, the next round of the watchdog says so.
    probes = null;
    readAll("healthz", "readyz").then(answers => probes = answers, () => {});
  }, PATIENCE_MS);
  try {
    const firstProbes = probes = await readAll("healthz", "readyz");
    const reports = await readAll("metrics", "hotkeys", "prefixes");
    lastHeard = new Date();
    return { ...probes ?? firstProbes, ...reports };
  } catch (error) {
    showWithoutFigures([contactProblem(error.name === "TypeError", lastHeard)]);
    return null;
  } finally {
    clearInterval(watchdog);
  }
}

async function refresh() {
  const answers = await ask();
  setTimeout(refresh, INTERVAL_MS);
  try {
    if (answers) show(answers);
  } catch (error) {
    showWithoutFigures([bad("Page failed", `The server's answer could not be shown (${error}). Reload the page.`)]);
  }
}

// A button requests a path whose result, or failure, shows in a later reading of /metrics. So the
// response itself is ignored.
document.addEventListener("click", ({ target }) => target.dataset.path && read(target.dataset.path).catch(() => {}));
refresh();
