// The page of one station.

import { drawBand, unitOf } from "./band.js";
import { colour } from "./canvas.js";
import { drawAngle, drawEigenvalues, drawProfile } from "./charts.js";
import { $, element, poll, showHealth, timeText } from "./common.js";
import { drawSky } from "./sky.js";

const HISTORY_POINTS = 600;
let run = "", history = [];

function showTracks({ update, details, heading, azimuth_only }) {
  const tracks = update?.tracks ?? [];
  const fixed = (value, digits) => value?.toFixed(digits).replace(/^-(0\.0*)$/, "$1") ?? "–";
  const angle = (value, std) => (value == null ? "–" : `${fixed(value, 2)} ±${fixed(std, std < 1 ? 3 : 1)}`);
  const rates = (track) => [track.azimuth_rate_deg_s, ...(azimuth_only ? [] : [track.elevation_rate_deg_s])];
  // A heading, a class, a cell's text, and whether the column is wanted.
  const columns = [
    ["Id", "", (track) => `● ${track.id}`],
    ["State", "state", (track) => track.state],
    ["Frequency", "wraps", (_, [frequency]) => frequency, tracks.some((track) => "frequency_hz" in track)],
    ["Bearing °", "wraps", (track) => angle(track.bearing_deg, track.azimuth_std_deg), heading != null],
    ["Azimuth °", heading == null ? "wraps" : "wraps spare", (track) => angle(track.azimuth_deg, track.azimuth_std_deg)],
    ["Elevation °", "wraps", (track) => angle(track.elevation_deg, track.elevation_std_deg), !azimuth_only],
    [azimuth_only ? "Az °/s" : "Az, el °/s", "spare", (track) => rates(track).map((rate) => fixed(rate, 1)).join(", ")],
    ["SNR dB", "", (_, [, snr]) => snr],
    ["Fit", "", (_, [, , fit]) => fit],
  ].filter(([, , , wanted]) => wanted ?? true);
  const head = document.createElement("tr");
  head.append(...columns.map(([text, kind]) => element("th", text, kind)));
  const rows = tracks.flatMap((track, n) => {
    const row = element("tr", "", track.state), remarks = details[n].at(-1);
    row.append(...columns.map(([, kind, text]) => element("td", text(track, details[n]), kind)));
    row.firstChild.style.color = colour(track.id);
    if (!remarks) return [row];
    const under = element("tr", "", "remarks");
    under.append(Object.assign(element("td", remarks), { colSpan: columns.length }));
    return [row, under];
  });
  $("tracks").replaceChildren(head, ...rows);
}

function showFacts({ update, nodes, frequency, band, latency_ms }) {
  const [unit, name] = unitOf(frequency), edges = band ? [band.low, band.high] : [frequency];
  const tuning = `${edges.map((edge) => +(edge / unit).toFixed(unit > 1 ? 3 : 1)).join(" to ")} ${name}`;
  $("unit").textContent = name;
  const { name: site, latitude_deg: north, longitude_deg: east } = update.station ?? {};
  const where = [site, north == null ? null : `${north.toFixed(5)}, ${east.toFixed(5)}`].filter(Boolean).map((text) => `${text} · `).join("");
  $("facts").textContent = `${where}${nodes} nodes · ${tuning} · ${timeText(update.time)} · latency ${latency_ms.toFixed(0)} ms`;
  $("flags").textContent = update.flags.join(", ");
  $("misfit").hidden = !update.flags.includes("misfit");
}

function show(state) {
  run = state.run;
  const known = history.at(-1)?.[0] ?? 0;
  for (const point of state.history.filter(([number]) => number > known)) {
    if (point[1] < history.at(-1)?.[1]) history = [];  // The front end's clock started again.
    history.push(point);
  }
  history = history.slice(-HISTORY_POINTS);

  showHealth(state, state.update, "Is the front end running?");
  if (state.update) showFacts(state);
  $("top").textContent = state.spectrum?.top_db.toFixed(0) ?? "–";
  if (state.truth?.length) $("truth-key").hidden = false;
  showTracks(state);
  drawCharts(state);
}

function drawCharts(state) {
  const compass = state.heading != null;
  // The page's parts say by their classes which of these they are for.
  const modes = { compass, band: Boolean(state.band), "azimuth-only": Boolean(state.azimuth_only) };
  for (const [mode, on] of Object.entries(modes)) document.body.classList.toggle(mode, on);
  drawSky($("sky"), state, history, Number($("magnify").value));
  if (compass) drawAngle($("azimuth"), history, 3, [0, 90, 180, 270, 360]);
  else drawAngle($("azimuth"), history, 1, state.mirror === 0 ? [0, 45, 90, 135, 180] : [-180, -90, 0, 90, 180]);
  const below = history.some(([, , places]) => places.some((place) => place[2] < 0));
  if (state.azimuth_only) drawProfile($("profile"), state);
  else drawAngle($("elevation"), history, 2, below ? [-90, -45, 0, 45, 90] : [0, 30, 60, 90]);
  if (state.band) drawBand($("band"), $("waterfall"), state);
  else drawEigenvalues($("eigenvalues"), state.eigenvalues_db ?? [], state.threshold_db);
}

function forget() {
  history = [];
  $("misfit").hidden = $("truth-key").hidden = true;
}

poll(() => `state?run=${run}&after=${history.at(-1)?.[0] ?? 0}`, show, forget);
