// Drawing on the page's canvases.

const COLOURS = ["#ffc857", "#ff8fa3", "#7ee787", "#d2a8ff", "#ffa657", "#79e0ff", "#f0f68c", "#ff7b72"];
const GRID = "#93a1b544", LABEL = "#93a1b5";
const RAMP = [[16, 26, 48], [39, 88, 143], [79, 179, 201], [255, 255, 255]];
const RADIANS = Math.PI / 180;
const TRAIL_POINTS = 150;

export const colour = (id) => COLOURS[(id - 1) % COLOURS.length];

function prepare(canvas) {
  const { clientWidth: width, clientHeight: height } = canvas;
  canvas.width = width * devicePixelRatio;
  canvas.height = height * devicePixelRatio;
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  Object.assign(pen, { font: "11px system-ui, sans-serif", textAlign: "center", textBaseline: "middle" });
  return { pen, width, height };
}

function line(pen, style, ...points) {
  pen.strokeStyle = style;
  pen.beginPath();
  for (const point of points) pen.lineTo(...point);
  pen.stroke();
}

function label(pen, text, x, y, style = LABEL) {
  pen.fillStyle = style;
  pen.fillText(text, x, y);
}

function spectrumImage({ size, pixels }) {
  const image = new ImageData(size, size), levels = atob(pixels);
  for (let n = 0; n < levels.length; n++) {
    const place = (levels.charCodeAt(n) / 256) * (RAMP.length - 1), stop = Math.floor(place);
    for (let k = 0; k < 3; k++) {
      image.data[4 * n + k] = RAMP[stop][k] + (place - stop) * (RAMP[stop + 1][k] - RAMP[stop][k]);
    }
    image.data[4 * n + 3] = 255;
  }
  const canvas = Object.assign(document.createElement("canvas"), { width: size, height: size });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

export function drawSky(canvas, state, history, magnify) {
  const { pen, width, height } = prepare(canvas);
  const rim = Math.max(1, Math.min(width, height) / 2 - 32);
  pen.translate(width / 2, height / 2);
  const polar = (azimuth, radius) => [radius * Math.cos(azimuth * RADIANS), -radius * Math.sin(azimuth * RADIANS)];
  const at = (azimuth, elevation) => polar(azimuth ?? 0, rim * (1 - Math.max(elevation ?? 0, 0) / 90));
  const ring = (x, y, radius) => { pen.beginPath(); pen.arc(x, y, radius, 0, 7); };

  pen.save();
  ring(0, 0, rim);
  pen.clip();
  if (state.spectrum) pen.drawImage(spectrumImage(state.spectrum), -rim, -rim, 2 * rim, 2 * rim);
  pen.restore();
  for (let azimuth = -150; azimuth <= 180; azimuth += 30) {
    line(pen, GRID, [0, 0], at(azimuth, 0));
    label(pen, `${azimuth}°`, ...polar(azimuth, rim + 17));
  }
  for (const elevation of [0, 30, 60]) {
    ring(0, 0, rim * (1 - elevation / 90));
    pen.stroke();
    if (elevation) label(pen, `${elevation}°`, ...at(-105, elevation + 4));
  }

  for (const [, , places] of history.slice(-TRAIL_POINTS)) {
    for (const [id, azimuth, elevation] of places) {
      pen.fillStyle = `${colour(id)}99`;
      ring(...at(azimuth, elevation), 1.2);
      pen.fill();
    }
  }
  pen.font = "bold 13px system-ui, sans-serif";
  for (const track of state.update?.tracks ?? []) {
    const [x, y] = at(track.azimuth_deg, track.elevation_deg);
    const axis = (pixels) => Math.min(rim / 5, Math.max(1, 2 * magnify * pixels));
    const radial = axis(((track.elevation_std_deg ?? 0) / 90) * rim);
    const around = axis((track.azimuth_std_deg ?? 0) * RADIANS * Math.hypot(x, y));
    pen.setLineDash(track.state === "confirmed" ? [] : [3, 3]);
    Object.assign(pen, { strokeStyle: colour(track.id), fillStyle: `${colour(track.id)}44`, lineWidth: 1.5 });
    pen.beginPath();
    pen.ellipse(x, y, radial, around, Math.atan2(y, x), 0, 7);
    pen.fill();
    pen.stroke();
    label(pen, track.id, x + 16, y - 16, colour(track.id));
    for (const alias of track.aliases) {
      const [aliasX, aliasY] = at(alias.azimuth_deg, alias.elevation_deg);
      label(pen, `${track.id}?`, aliasX + 16, aliasY - 16, colour(track.id));
    }
  }
  pen.setLineDash([]);
  pen.lineWidth = 1;
  for (const [azimuth, elevation] of state.truth ?? []) {
    const [x, y] = at(azimuth, elevation);
    for (const [dx, dy] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
      line(pen, "#fff", [x + 7 * dx, y + 7 * dy], [x + 14 * dx, y + 14 * dy]);
    }
  }
}

function frame(canvas, ticks) {
  const { pen, width, height } = prepare(canvas), left = 34, right = width - 12;
  const y = (value) => 8 + (height - 28) * (1 - (value - ticks[0]) / (ticks.at(-1) - ticks[0]));
  for (const tick of ticks) {
    line(pen, GRID, [left, y(tick)], [right, y(tick)]);
    label(pen, tick, 15, y(tick));
  }
  return { pen, y, left, right, bottom: height - 8 };
}

export function drawAngle(canvas, history, column, ticks) {
  const { pen, y, left, right, bottom } = frame(canvas, ticks);
  if (!history.length) return;
  const now = history.at(-1)[1], step = Math.max(2, Math.ceil((now - history[0][1]) / 6));
  const x = (time) => right - ((right - left) * (now - time)) / (6 * step);
  for (let n = 0; n <= 6; n++) label(pen, -n * step, x(now - n * step), bottom);
  for (const [, time, places] of history) {
    for (const place of places.filter((each) => each[column] !== null)) {
      pen.fillStyle = colour(place[0]);
      pen.fillRect(x(time) - 1, y(place[column]) - 1, 2.5, 2.5);
    }
  }
}

export function drawEigenvalues(canvas, values, threshold) {
  const top = 20 * Math.max(1, Math.ceil(Math.max(0, ...values) / 20));
  const { pen, y, left, right, bottom } = frame(canvas, [0, top / 2, top]);
  const pitch = (right - left) / Math.max(8, values.length);
  values.forEach((value, n) => {
    pen.fillStyle = value > threshold ? "#4fb3c9" : "#4a586d";
    pen.fillRect(left + (n + 0.15) * pitch, y(0), 0.7 * pitch, y(Math.max(value, 0)) - y(0));
  });
  if (threshold == null) return;
  pen.setLineDash([4, 3]);
  line(pen, "#ff7b72", [left, y(threshold)], [right, y(threshold)]);
  label(pen, `threshold ${threshold.toFixed(1)} dB`, (left + right) / 2, bottom, "#ff7b72");
}
