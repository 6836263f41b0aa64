// The station's table of tracks.

import { colour } from "./canvas.js";
import { $, azimuthText, bearingText, element, fixed, setChildren, setText } from "./common.js";

const withError = (text, std) => (std == null ? text : `${text} ±${fixed(std, std < 1 ? 3 : 1)}`);

function bearing({ bearing_deg, bearing_std_deg, mirror_bearing_deg }) {
  const text = withError(bearingText(bearing_deg, 2), bearing_std_deg);
  return mirror_bearing_deg == null ? text : `${text} or\u00a0${bearingText(mirror_bearing_deg, 2)}\u00a0(mirror)`;
}

function countText(tracks) {
  const counts = ["confirmed", "coasting", "tentative"].map((state) => [tracks.filter((track) => track.state === state).length, state]);
  return counts.filter(([count]) => count).map((count) => count.join(" ")).join(", ") || "none";
}

// Where the table is too narrow for columns, a cell shows its own `label`.
function columnsFor({ heading, azimuth_only }, tracks) {
  const rates = (track) => [track.azimuth_rate_deg_s, ...(azimuth_only ? [] : [track.elevation_rate_deg_s])];
  return [
    { title: "Id", text: (track) => `● ${track.id}` },
    { title: "State", kind: "state", text: (track) => track.state },
    { title: "Frequency", kind: "wraps", text: (_, [frequency]) => frequency, wanted: tracks.some((track) => "frequency_hz" in track) },
    { title: "Bearing °", label: "bearing", kind: "wraps main", text: bearing, wanted: heading != null },
    {
      title: "Azimuth °",
      label: "azimuth",
      kind: heading == null ? "wraps main" : "wraps spare",
      text: (track) => withError(azimuthText(track.azimuth_deg, 2), track.azimuth_std_deg),
    },
    {
      title: "Elevation °",
      label: "elevation",
      kind: "wraps",
      text: (track) => withError(fixed(track.elevation_deg, 2), track.elevation_std_deg),
      wanted: !azimuth_only,
    },
    { title: azimuth_only ? "Az °/s" : "Az, el °/s", kind: "wraps spare", text: (track) => rates(track).map((rate) => fixed(rate, 1)).join(", ") },
    { title: "SNR dB", label: "SNR", text: (_, [, snr]) => snr },
    { title: "Fit", label: "fit", text: (_, [, , fit]) => fit },
  ].filter(({ wanted }) => wanted ?? true);
}

export function showTracks(state) {
  const tracks = state.update?.tracks ?? [], columns = columnsFor(state, tracks);
  const head = element("tr", "", "titles", "titles");
  head.append(...columns.map(({ title, kind }) => element("th", title, kind, title)));
  const rows = tracks.flatMap((track, n) => {
    const row = element("tr", "", track.state, track.id), details = state.details[n], remarks = details.at(-1);
    for (const { title, label, kind, text } of columns) {
      const cell = row.appendChild(element("td", text(track, details), kind, title));
      if (label) cell.dataset.label = label;
    }
    row.firstChild.style.color = colour(track.id);
    if (!remarks) return [row];
    const under = element("tr", "", "remarks", `${track.id} remarks`);
    under.append(Object.assign(element("td", remarks), { colSpan: columns.length }));
    return [row, under];
  });
  setChildren($("tracks"), [head, ...rows]);
  setText($("count"), countText(tracks));
}
