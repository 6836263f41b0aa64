// Stations, bearings and fixes in the Mercator projection, which keeps angles and suits map tiles.

import { colour, GRID, LABEL, label, line, prepare, TRACE } from "./canvas.js";

const EQUATOR_M = 40075017, RADIANS = Math.PI / 180, DEVIATIONS = 2.448;
const TILE_PIXELS = 256, DEEPEST_TILES = 18, MOST_TILES = 200, LEAST_SPAN_M = 200, MARGIN_PIXELS = 50;

// A world that is one unit wide, with y downwards.
function project([latitude, longitude]) {
  const north = Math.max(-85, Math.min(85, latitude)) * RADIANS;
  return [longitude / 360 + 0.5, 0.5 - Math.asinh(Math.tan(north)) / (2 * Math.PI)];
}
const metresPerUnit = (y) => EQUATOR_M / Math.cosh((0.5 - y) * 2 * Math.PI);
const placeOf = (thing) => [thing.latitude_deg, thing.longitude_deg];
const nearest = (x, to) => x - Math.round(x - to);  // Across the 180° meridian too.

export class Plan {
  constructor(canvas) {
    Object.assign(this, { canvas, view: null, steered: false, images: new Map() });
    canvas.onpointermove = ({ buttons, movementX, movementY }) => {
      if (!buttons || !this.view) return;
      this.view.x -= movementX / this.view.scale;
      this.view.y -= movementY / this.view.scale;
      this.zoom(1);
    };
  }

  zoom(factor) {
    if (!this.view) return;
    this.view.scale = Math.min(Math.max(this.view.scale * factor, TILE_PIXELS), 2 ** 32);
    this.steered = true;
    this.show(this.state);
  }

  showAll() {
    [this.steered, this.view] = [false, null];
    if (this.state) this.show(this.state);
  }

  show(state) {
    const { latest, trails, rays } = (this.state = state), { pen, width, height } = prepare(this.canvas);
    const fixes = [...latest.ambiguous, ...latest.fixes];
    Object.assign(this, { pen, width, height });
    if (!this.steered) this.fit([...[...latest.stations, ...fixes].map(placeOf), ...trails.flatMap(([, places]) => places)]);
    if (state.tiles) this.drawTiles(state.tiles);
    this.drawScale(!state.tiles);
    for (const [id, places] of trails) line(pen, id ? `${colour(id)}88` : LABEL, ...places.map((place) => this.pixel(place)));
    for (const places of rays) line(pen, `${TRACE}aa`, ...places.map((place) => this.pixel(place)));
    for (const station of latest.stations) this.drawStation(station);
    for (const fix of fixes) this.drawFix(fix);
  }

  // It moves only when something nears the edge or much room is left, so that it does not tremble.
  fit(places) {
    const points = places.map(project), xs = points.map(([x]) => nearest(x, points[0][0])), ys = points.map(([, y]) => y);
    const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
    const least = LEAST_SPAN_M / metresPerUnit(top), room = (pixels, span) => (pixels - 2 * MARGIN_PIXELS) / Math.max(span, least);
    const scale = Math.min(room(this.width, right - left), room(this.height, bottom - top));
    const inside = ([x, y]) => Math.min(x, y, this.width - x, this.height - y) > MARGIN_PIXELS / 2;
    if (this.view && scale < 1.3 * this.view.scale && places.every((place) => inside(this.pixel(place)))) return;
    this.view = { x: (left + right) / 2, y: (top + bottom) / 2, scale };
  }

  pixel(place) {
    const [x, y] = project(place), { view } = this;
    return [this.width / 2 + (nearest(x, view.x) - view.x) * view.scale, this.height / 2 + (y - view.y) * view.scale];
  }

  drawTiles(template) {
    const { view, pen, images } = this;
    const z = Math.min(DEEPEST_TILES, Math.round(Math.log2(view.scale / TILE_PIXELS))), count = 2 ** z, size = view.scale / count;
    const left = view.x * count - this.width / 2 / size, top = view.y * count - this.height / 2 / size;
    pen.globalAlpha = 0.45;
    for (let x = Math.floor(left); x < left + this.width / size; x++) {
      for (let y = Math.max(0, Math.floor(top)); y < Math.min(count, top + this.height / size); y++) {
        const url = template.replaceAll("{z}", z).replaceAll("{x}", ((x % count) + count) % count).replaceAll("{y}", y);
        if (!images.has(url)) images.set(url, Object.assign(new Image(), { src: url }));
        if (images.get(url).naturalWidth) pen.drawImage(images.get(url), (x - left) * size, (y - top) * size, size, size);
        if (images.size > MOST_TILES) images.delete(images.keys().next().value);
      }
    }
    pen.globalAlpha = 1;
  }

  // A round length, as a bar and as the squares of a grid.
  drawScale(grid) {
    const { pen, width, height } = this, perPixel = metresPerUnit(this.view.y) / this.view.scale;
    const decade = 10 ** Math.floor(Math.log10(130 * perPixel)), metres = decade * [5, 2, 1].find((n) => n * decade <= 130 * perPixel);
    const pixels = metres / perPixel, y = height - 14;
    for (let at = 14; grid && at < Math.max(width, height); at += pixels) {
      line(pen, `${GRID.slice(0, 7)}1c`, [at, 0], [at, height]);
      line(pen, `${GRID.slice(0, 7)}1c`, [0, height - at], [width, height - at]);
    }
    line(pen, "#e4eaf2", [14, y - 5], [14, y], [14 + pixels, y], [14 + pixels, y - 5]);
    label(pen, metres < 1000 ? `${+metres.toPrecision(1)} m` : `${metres / 1000} km`, 14 + pixels / 2, y - 10, "#e4eaf2");
  }

  drawStation(station) {
    const [x, y] = this.pixel(placeOf(station)), style = station.silent ? "#ff7b72" : TRACE;
    const text = station.name.slice(0, 24) + (station.silent ? " (silent)" : ""), half = this.pen.measureText(text).width / 2;
    label(this.pen, "▲", x, y, style);
    label(this.pen, text, x < 0 || x > this.width ? x : Math.min(Math.max(x, half), this.width - half), y + 14, style);
  }

  drawFix(fix) {
    const { pen } = this, [x, y] = this.pixel(placeOf(fix)), style = fix.id ? colour(fix.id) : LABEL;
    const perMetre = (DEVIATIONS * this.view.scale) / metresPerUnit(project(placeOf(fix))[1]);
    pen.setLineDash(fix.state === "confirmed" ? [] : [4, 4]);
    Object.assign(pen, { strokeStyle: style, fillStyle: `${style}33` });
    pen.beginPath();
    pen.ellipse(x, y, fix.minor_m * perMetre, fix.major_m * perMetre, fix.major_bearing_deg * RADIANS, 0, 2 * Math.PI);
    pen.fill();
    pen.stroke();
    pen.setLineDash([]);
    label(pen, fix.id ? "●" : "?", x, y, style);
    if (fix.id) label(pen, fix.id, x + 14, y - 12, style);
  }
}
