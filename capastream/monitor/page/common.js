// What both pages do. They ask for the state a few times a second, and text only ever goes in as textContent.

const POLL_MS = 250, TIMEOUT_MS = 3000;
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });

export const $ = (id) => document.getElementById(id);
export const timeText = (time) => (time > 1e9 ? new Date(1000 * time).toISOString() : `${time.toFixed(1)} s`);

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function showStatus(status, notice) {
  $("status").textContent = status;
  $("notice").textContent = notice;
  $("notice").hidden = !notice;
  document.body.classList.toggle("stale", Boolean(notice));
}

function showBlocks(blocks) {
  const cards = blocks.map((block) => {
    const card = document.createElement("li");
    const losses = ["dropped", "lost", "malformed", "restarts"].filter((kind) => block[kind]);
    card.append(
      element("b", block.name),
      element("small", block.after ? `← ${block.after}` : "source"),
      element("span", `${compact.format(block.rate)}/s · ${Math.round(100 * block.load)} % load`),
      Object.assign(document.createElement("meter"), { value: block.load, low: 0.7, high: 0.9, optimum: 0 }),
      ...losses.map((kind) => element("span", `${compact.format(block[kind])} ${kind}`, "loss")),
    );
    if (!losses.length) card.append(element("small", "no losses"));
    return card;
  });
  $("blocks").replaceChildren(...cards);
}

export function showHealth(state, latest, hint) {
  const seconds = Math.round(state.silence);
  if (state.ended) showStatus("Ended", "");
  else if (state.status !== "stalled") showStatus(latest ? "Live" : "Waiting", "");
  else if (latest) showStatus("Stale", `No data for ${seconds} s. What you see is out of date.`);
  else showStatus("No data", `Nothing has arrived in ${seconds} s. ${hint}`);
  $("title").textContent = state.title;
  showBlocks(state.blocks);
}

async function ask(url) {
  try {
    return await (await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    return null;
  }
}

export async function poll(url, show) {
  const state = await ask(url());
  setTimeout(poll, state ? POLL_MS : 4 * POLL_MS, url, show);
  if (state) show(state);
  else showStatus("Offline", "Cannot reach capastream, so what you see is out of date. Reconnecting…");
}
