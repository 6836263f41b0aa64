// The page of `capastream locate`.

import { colour } from "./canvas.js";
import { $, element, poll, showHealth, timeText } from "./common.js";
import { Plan } from "./plan.js";

const plan = new Plan($("plan"));
$("closer").onclick = () => plan.zoom(2);
$("further").onclick = () => plan.zoom(0.5);
$("whole").onclick = () => plan.showAll();

function row(tag, texts, className = "") {
  const cells = element("tr", "", className);
  cells.append(...texts.map((text, n) => element(tag, text, n === 1 ? "state" : "")));
  return cells;
}

function showFixes(fixes, remarks) {
  const metres = (length) => length.toFixed(length < 10 ? 1 : 0);
  const rows = fixes.flatMap((fix, n) => {
    const place = [fix.latitude_deg.toFixed(5), fix.longitude_deg.toFixed(5)];
    const cells = row("td", [fix.id ? `● ${fix.id}` : "?", fix.state, ...place, `${metres(fix.major_m)} × ${metres(fix.minor_m)}`], fix.state);
    if (fix.id) cells.firstChild.style.color = colour(fix.id);
    const under = element("tr", "", "remarks");
    under.append(Object.assign(element("td", [fix.stations.join(", "), ...remarks[n]].join(" · ")), { colSpan: 5 }));
    return [cells, under];
  });
  $("fixes").replaceChildren(row("th", ["Id", "State", "Latitude", "Longitude", "Ellipse m"]), ...rows);
}

function showStations(stations) {
  const rows = stations.map(({ name, silent, bearings_deg }) => {
    const bearings = silent ? "silent" : bearings_deg.map((bearing) => bearing.toFixed(1)).join(", ") || "–";
    const cells = element("tr", "", silent ? "loss" : "");
    cells.append(element("td", name), element("td", bearings, "wraps"));
    return cells;
  });
  const head = document.createElement("tr");
  head.append(element("th", "Name"), element("th", "Bearings °"));
  $("stations").replaceChildren(head, ...rows);
}

poll(() => "state", (state) => {
  const { latest } = state;
  showHealth(state, latest, "Are the stations publishing, each with a place and a heading?");
  if (!latest) return;
  $("facts").textContent = timeText(latest.time);
  $("flags").textContent = latest.flags.join(", ");
  $("doubt").hidden = !latest.ambiguous.length;
  $("credit").textContent = state.tiles ? `Tiles: ${new URL(state.tiles).hostname}` : "";
  showFixes([...latest.fixes, ...latest.ambiguous], state.remarks);
  showStations(latest.stations);
  plan.show(state);
});
