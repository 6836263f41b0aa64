// What the plan draws, as plain descriptions: { kind, places, colour, … }. One place is a dot, or with `text` a symbol.
// The view is fitted to those that are `framed`.

import { colour } from "./canvas.js";

// All are light, to stand out from a dark map; their black edges do so from a light one.
const STATION = "#6fd0e6", FAULTY = "#ff9d96", ROUTE = "#9dffd6", UNSURE = "#b6c2d4";
const DEVIATIONS = 2.448, CORNERS = 48, DEGREE_M = 111_195, RADIANS = Math.PI / 180, LONGEST_NAME = 24;

const placeOf = (thing) => [thing.latitude_deg, thing.longitude_deg];

// The outline that holds 95 %.
function ellipse({ latitude_deg, longitude_deg, major_m, minor_m, major_bearing_deg }) {
  const sine = Math.sin(major_bearing_deg * RADIANS), cosine = Math.cos(major_bearing_deg * RADIANS);
  return Array.from({ length: CORNERS }, (_, corner) => {
    const turn = (2 * Math.PI * corner) / CORNERS, scale = DEVIATIONS / DEGREE_M;
    const ahead = scale * major_m * Math.cos(turn), right = scale * minor_m * Math.sin(turn);
    return [latitude_deg + ahead * cosine - right * sine, longitude_deg + (ahead * sine + right * cosine) / Math.cos(latitude_deg * RADIANS)];
  });
}

function fixMarks(fix) {
  const tint = fix.id && fix.state !== "ended" ? colour(fix.id) : UNSURE;
  return [
    { kind: "ellipse", places: ellipse(fix), colour: tint, closed: true, dashed: fix.state !== "confirmed" },
    { kind: `fix ${fix.state}`, places: [placeOf(fix)], colour: tint, text: String(fix.id ?? "?"), framed: true, above: fix.state !== "ended" },
  ];
}

// `fault` gives a few words on what is wrong with a station, if anything is.
export function presentMarks({ latest, rays, trails }, fault) {
  const stations = latest.stations.map((station) => {
    const wrong = fault(station), text = station.name.slice(0, LONGEST_NAME) + (wrong ? ` (${wrong})` : "");
    return { kind: "station", places: [placeOf(station)], colour: wrong ? FAULTY : STATION, text, framed: true, above: true };
  });
  return [
    ...stations,
    ...trails.map(([id, places]) => ({ kind: id ? "trail" : "route", places, colour: id ? colour(id) : ROUTE, framed: true })),
    ...rays.map((places) => ({ kind: "bearing", places, colour: STATION })),
    ...[...latest.ambiguous, ...latest.fixes].flatMap(fixMarks),
  ];
}

// All but the last `labelled` are plain dots, so that a long run does not bury the present.
export function endedMarks(fixes, labelled) {
  const trail = ({ trail }) => (trail.length ? [{ kind: "trail", places: trail, colour: UNSURE, framed: true }] : []);
  const dot = (fix) => ({ kind: "old", places: [placeOf(fix)], colour: UNSURE, framed: true });
  return [...fixes.slice(0, -labelled).map(dot), ...fixes.slice(-labelled).flatMap((fix) => [...trail(fix), ...fixMarks(fix)])];
}
