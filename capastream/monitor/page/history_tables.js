// The history's lists. Each column is a title and a function from a record to a text or to elements.

import { unitOf } from "./band.js";
import { $, azimuthText, bearingText, element, fixed, setChildren, setText } from "./common.js";

const UNITS = [[86400, "d"], [3600, "h"], [60, "min"], [1, "s"]];
const LONG_COLUMNS = new Set(["Name", "Emitter", "Remarks", "Text", "Reason", "Detail", "What"]);

export function spanText(seconds) {
  const [size, name] = UNITS.find(([each]) => seconds >= 2 * each) ?? UNITS.at(-1);
  return `${(seconds / size).toFixed(1)} ${name}`;
}

const moment = (key) => (record) => {
  const date = new Date(1000 * record[key]);
  return `${date.toJSON()?.slice(0, 19).replace("T", " ") ?? "–"}${record.clock === "host" ? " (host)" : ""}`;
};
const lasted = (record) => spanText(record.last_time - record.first_time);
const hertzText = (hertz) => `${+(hertz / unitOf(hertz)[0]).toFixed(4)} ${unitOf(hertz)[1]}`;
const labelText = ({ name, ignored }) => [name, ignored && "(ignored)"].filter(Boolean).join(" ");
const made = (tag, text, properties, data = {}) => {
  const node = Object.assign(element(tag, text), properties);
  Object.assign(node.dataset, data);
  return node;
};

function angleColumns(angle) {
  const text = angle === "bearing" ? bearingText : azimuthText;
  return {
    [angle === "bearing" ? "Bearing" : "Azimuth"]: (record) => {
      const others = (record.aliases ?? []).map((alias) => alias[`${angle}_deg`]).filter((each) => each != null);
      const deviation = record[`${angle}_std_deg`], error = deviation == null ? "" : ` ±${deviation.toPrecision(2)}`;
      return [text(record[`${angle}_deg`], 1) + error, ...others.map((each) => text(each, 1))].join(" or ");
    },
    Elevation: (record) => fixed(record.elevation_deg, 1),
  };
}

function remarks({ bearing_range_deg: range, azimuth_std_deg: deviation, flags }) {
  const width = range ? (range[1] - range[0] + 360) % 360 || range[1] - range[0] : 0;
  const moved = width > Math.max(2, 6 * deviation) ? [`moved within ${range.map((end) => end.toFixed(0)).join(" to ")}`] : [];
  return [...moved, ...flags].join("; ");
}

function frequencies({ frequencies_hz: all }) {
  return all.length > 1 ? `${hertzText(all[0])} to ${hertzText(all.at(-1))} (${all.length})` : hertzText(all[0]);
}

function labelControls({ id, name, ignored }) {
  const box = element("label", "");
  box.append(made("input", "", { type: "checkbox", defaultChecked: ignored }, { ignores: id }), " Ignore");
  return [made("input", "", { defaultValue: name ?? "", maxLength: 100, ariaLabel: `Name of emitter ${id}` }, { names: id }), " ", box];
}

function captureLinks({ name }) {
  const listen = (kind) => made("button", kind.toUpperCase(), { type: "button" }, { audio: `captures/${name}.${kind}.wav` });
  return [made("a", "Download", { href: `captures/${name}.sigmf` }), " ", listen("fm"), " ", listen("am")];
}

function fill(kind, records, most, columns) {
  const titles = element("tr", "", "titles"), entries = Object.entries(columns);
  titles.append(...entries.map(([title]) => element("th", title)));
  const rows = records.map((record) => {
    const row = element("tr", "", "", record.id ?? record.name);
    for (const [title, content] of entries) {
      const cell = made("td", "", { className: LONG_COLUMNS.has(title) ? "" : "brief" }, { label: title });
      cell.append(...[content(record)].flat().filter((part) => part !== ""));
      row.append(cell);
    }
    return row;
  });
  setChildren($(`${kind}-list`), rows.length ? [titles, ...rows] : []);
  setText($(`${kind}s-count`), records.length >= most ? `the latest ${most}` : String(records.length || "none"));
}

export function showLists(view, editable) {
  const angles = angleColumns(view.angle), most = view.most_listed;
  fill("track", view.tracks, most, {
    Track: (record) => record.id, "First seen": moment("first_time"), For: lasted, ...angles,
    Frequency: (record) => hertzText(record.frequency_hz), "SNR dB": (record) => fixed(record.snr_db, 0),
    Emitter: (record) => `${record.emitter ?? "–"} ${labelText(record)}`, Remarks: remarks,
  });
  // Rows change their order, which would interrupt the typing of a name.
  if (!document.activeElement.dataset.names) fill("emitter", view.emitters, most, {
    Id: (record) => record.id, "Last seen": moment("last_time"), Tracks: (record) => record.tracks, ...angles,
    Frequency: frequencies, Name: editable ? labelControls : labelText,
  });
  fill("alert", view.alerts, most, {
    Time: moment("time"),
    Delivery: (record) => ["sent", "pending", "abandoned"].filter((state) => record[state]).map((state) => `${record[state]} ${state}`).join(", "),
    Text: (record) => record.text,
  });
  fill("capture", view.captures, most, {
    Time: moment("time"), Reason: (record) => record.reason, Size: (record) => `${(record.bytes / 1e6).toFixed(1)} MB`, "": captureLinks,
  });
  fill("event", view.events, most, {
    From: moment("first_time"), For: (record) => (record.kind === "setting" ? "" : lasted(record)),
    What: (record) => `${record.kind} ${record.name}`,
    Detail: ({ detail }) => JSON.stringify("value" in detail ? detail.value : detail).slice(0, 300),
  });
}
