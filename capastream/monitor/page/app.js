// Asks for the state a few times a second. Text only ever goes in as textContent.

import { colour, drawAngle, drawEigenvalues, drawSky } from "./charts.js";

const POLL_MS = 250, TIMEOUT_MS = 3000, HISTORY_POINTS = 600;
const $ = (id) => document.getElementById(id);
const compact = new Intl.NumberFormat("en", { notation: "compact", maximumSignificantDigits: 3 });
let run = "", history = [];

function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

function showStatus(status, notice) {
  $("status").textContent = status;
  $("notice").textContent = notice;
  $("notice").hidden = !notice;
  document.body.classList.toggle("stale", Boolean(notice));
}

function showTracks(tracks, details) {
  const fixed = (value, digits) => value?.toFixed(digits) ?? "–";
  const angle = (value, std) => (value === null ? "–" : `${value.toFixed(2)} ±${fixed(std, std < 1 ? 3 : 1)}`);
  const bearings = tracks.some((track) => "bearing_deg" in track);
  const head = document.createElement("tr");
  const headings = ["Id", "State", "Azimuth °", "Elevation °", "Az, el °/s", "Fit", ...(bearings ? ["Bearing °"] : [])];
  head.append(...headings.map((text) => element("th", text)));
  const rows = tracks.flatMap((track, n) => {
    const row = element("tr", "", track.state), [fit, remarks] = details[n];
    const cells = [
      `● ${track.id}`,
      track.state,
      angle(track.azimuth_deg, track.azimuth_std_deg),
      angle(track.elevation_deg, track.elevation_std_deg),
      `${fixed(track.azimuth_rate_deg_s, 1)}, ${fixed(track.elevation_rate_deg_s, 1)}`.replaceAll("-0.0", "0.0"),
      fit,
      ...(bearings ? [fixed(track.bearing_deg, 1)] : []),
    ];
    row.append(...cells.map((text) => element("td", text)));
    row.firstChild.style.color = colour(track.id);
    if (!remarks) return [row];
    const under = element("tr", "", "remarks");
    under.append(Object.assign(element("td", remarks), { colSpan: headings.length }));
    return [row, under];
  });
  $("tracks").replaceChildren(head, ...rows);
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

function showFacts({ update, nodes, frequency, latency_ms }) {
  const time = update.time > 1e9 ? new Date(1000 * update.time).toISOString() : `${update.time.toFixed(1)} s`;
  const tuning = frequency < 1e6 ? `${frequency.toFixed(0)} Hz` : `${+(frequency / 1e6).toFixed(3)} MHz`;
  $("facts").textContent = `${nodes} nodes · ${tuning} · ${time} · latency ${latency_ms.toFixed(0)} ms`;
  $("flags").textContent = update.flags.join(", ");
  $("misfit").hidden = !update.flags.includes("misfit");
}

function show(state) {
  if (state.run !== run) [run, history] = [state.run, []];
  for (const point of state.history) {
    if (point[1] < history.at(-1)?.[1]) history = [];  // The front end's clock started again.
    history.push(point);
  }
  history = history.slice(-HISTORY_POINTS);

  const seconds = Math.round(state.silence);
  if (state.status !== "stalled") showStatus(state.update ? "Live" : "Waiting", "");
  else if (state.update) showStatus("Stale", `No data for ${seconds} s. What you see is out of date.`);
  else showStatus("No data", `Nothing has arrived in ${seconds} s. Is the front end running?`);

  $("title").textContent = state.title;
  if (state.update) showFacts(state);
  $("top").textContent = state.spectrum?.top_db.toFixed(0) ?? "–";
  if (state.truth?.length) $("truth-key").hidden = false;
  showTracks(state.update?.tracks ?? [], state.details);
  showBlocks(state.blocks);
  drawSky($("sky"), state, history, Number($("magnify").value));
  drawAngle($("azimuth"), history, 1, [-180, -90, 0, 90, 180]);
  const below = history.some(([, , places]) => places.some((place) => place[2] < 0));
  drawAngle($("elevation"), history, 2, below ? [-90, -45, 0, 45, 90] : [0, 30, 60, 90]);
  drawEigenvalues($("eigenvalues"), state.eigenvalues_db ?? [], state.threshold_db);
}

async function ask() {
  try {
    const url = `state?run=${run}&after=${history.at(-1)?.[0] ?? 0}`;
    return await (await fetch(url, { signal: AbortSignal.timeout(TIMEOUT_MS) })).json();
  } catch {
    return null;
  }
}

async function poll() {
  const state = await ask();
  setTimeout(poll, state ? POLL_MS : 4 * POLL_MS);
  if (state) show(state);
  else showStatus("Offline", "Cannot reach capastream, so what you see is out of date. Reconnecting…");
}

poll();
