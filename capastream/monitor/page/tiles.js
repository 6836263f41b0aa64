// Map tiles that are asked for again when they fail.

const DEEPEST_TILES = 18, CHECK_MS = 250, FIRST_RETRY_MS = 1000, LONGEST_RETRY_MS = 30_000, PATIENCE_MS = 5000;

// `report` is given, a few times a second, how many tiles have failed or are overdue.
export function retryingTiles(template, report) {
  // Leaflet would take any other {word} for a variable of its own.
  const layer = L.tileLayer(template.replace(/\{(?![zxy]\})/g, "%7B"), { maxNativeZoom: DEEPEST_TILES, maxZoom: Infinity });
  const awaited = new Map();
  layer.on("tileloadstart", ({ tile }) => awaited.set(tile, { asked: performance.now(), failures: 0, retry: Infinity }));
  layer.on("tileload tileunload tileabort", ({ tile }) => awaited.delete(tile));
  layer.on("tileerror", ({ tile }) => {
    const request = awaited.get(tile);
    if (request) request.retry = performance.now() + Math.min(FIRST_RETRY_MS * 2 ** request.failures++, LONGEST_RETRY_MS);
  });

  function check() {
    const now = performance.now();
    for (const [tile, request] of awaited) {
      if (now < request.retry) continue;
      request.retry = Infinity;
      tile.src = tile.getAttribute("src");
    }
    report([...awaited.values()].filter(({ asked, failures }) => failures || now - asked > PATIENCE_MS).length);
  }

  let timer;
  layer.on("add", () => (timer = setInterval(check, CHECK_MS)));
  layer.on("remove", () => {
    clearInterval(timer);
    report(0);
  });
  return layer;
}
