// What both pages need: elements, times and canvases. Text goes in as text, never as markup.

const byId = (id) => document.getElementById(id);
const clamp = (value, low, high) => Math.min(Math.max(value, low), high);
const count = (number) => number.toLocaleString("en");

// Of items for which `test` is first false and then true.
function firstIndex(items, test) {
  let [low, high] = [0, items.length];
  while (low < high) {
    const middle = (low + high) >> 1;
    if (test(items[middle])) high = middle;
    else low = middle + 1;
  }
  return low;
}

function element(tag, className, ...children) {
  const made = document.createElement(tag);
  if (className) made.className = className;
  made.append(...children.filter((child) => child !== null));
  return made;
}

// Leaves an unchanged node alone, so that a selection survives and a screen reader stays quiet.
function setText(node, text) {
  if (node.textContent !== text) node.textContent = text;
}

function seconds(ms, signed = false) {
  const [unit, unitMs] = Math.abs(ms) < 1_000_000 ? ["s", 1000] : ["min", 60_000];
  const size = (Math.abs(ms) / unitMs).toFixed(Math.abs(ms) >= 100 * unitMs ? 0 : 1);
  const sign = Number(size) === 0 ? "" : ms < 0 ? "−" : signed ? "+" : "";
  return `${sign}${size} ${unit}`;
}

// A simulation counts from about 0, and a live run from 1970.
const isDate = (ms) => ms > 1e11 && ms < 2e14;

const dateText = (ms) => new Date(ms).toISOString().slice(0, 10);

function clockText(ms, tenths = false) {
  if (isDate(ms)) return new Date(ms).toISOString().slice(11, tenths ? 21 : 19);
  const whole = Math.floor(Math.abs(ms) / 1000);
  const two = (number) => String(number).padStart(2, "0");
  const minutes = Math.floor(whole / 60);
  const head = minutes < 60 ? minutes : `${Math.floor(minutes / 60)}:${two(minutes % 60)}`;
  const tail = tenths ? `.${Math.floor(Math.abs(ms) / 100) % 10}` : "";
  return `${ms < 0 ? "−" : ""}${head}:${two(whole % 60)}${tail}`;
}

const TICK_STEPS_S = [1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 21600, 43200];

// Round times in a span, at most about `most` of them, each with its label.
function timeTicks(from, to, most) {
  const least = (to - from) / Math.max(most, 1) / 1000;
  const step = 1000 * (TICK_STEPS_S.find((s) => s >= least) ?? Math.ceil(least / 86400) * 86400);
  const ticks = [];
  for (let at = Math.ceil(from / step) * step; at <= to && ticks.length < 100; at += step) {
    const day = isDate(at) && at % 86_400_000 === 0;
    const text = isDate(at) && step >= 60_000 ? clockText(at).slice(0, 5) : clockText(at);
    ticks.push([at, day ? dateText(at) : text]);
  }
  return ticks;
}

const colours = {};

function readColours() {
  const style = getComputedStyle(document.documentElement);
  const names = `card band line ink muted road shared paint blue on-blue orange orange-ink on-orange
    grey purple green green-wash amber-wash good bad bad-wash`;
  for (const name of names.split(/\s+/)) {
    colours[name.replace(/-(.)/, (_, letter) => letter.toUpperCase())] = style.getPropertyValue(
      `--${name}`,
    );
  }
  colours.family = getComputedStyle(document.body).fontFamily;
  colours.scale = parseFloat(getComputedStyle(document.body).fontSize) / 15;
}

// Calls `draw` now, and whenever the canvas's size or the colour scheme changes.
function keepDrawn(canvas, draw) {
  const again = () => {
    readColours();
    draw();
  };
  new ResizeObserver(again).observe(canvas);
  matchMedia("(prefers-color-scheme: dark)").addEventListener("change", again);
  again();
}

// A cleared context at the screen's resolution. Its units grow with the page's text.
function blank(canvas) {
  const [wide, high] = [canvas.clientWidth, canvas.clientHeight];
  const [width, height] = [wide, high].map((size) => Math.round(size * devicePixelRatio));
  if (canvas.width !== width || canvas.height !== height) Object.assign(canvas, { width, height });
  const pen = canvas.getContext("2d");
  pen.reset();
  pen.scale(devicePixelRatio * colours.scale, devicePixelRatio * colours.scale);
  pen.textBaseline = "middle";
  return { pen, width: wide / colours.scale, height: high / colours.scale };
}

function pointerOn(canvas, event) {
  const box = canvas.getBoundingClientRect();
  return [(event.clientX - box.left) / colours.scale, (event.clientY - box.top) / colours.scale];
}

function setFont(pen, size, weight = 400) {
  pen.font = `${weight} ${size}px ${colours.family}`;
}

function shortened(pen, text, room) {
  const width = pen.measureText(text).width;
  if (width <= room) return text;
  const letters = [...text];
  return `${letters.slice(0, Math.max(1, (letters.length * room) / width - 2)).join("")}…`;
}

function write(pen, text, x, y, colour, align = "left") {
  pen.fillStyle = colour;
  pen.textAlign = align;
  pen.fillText(text, x, y);
}

function line(pen, points, colour, width = 1, dash = []) {
  pen.beginPath();
  for (const [x, y] of points) pen.lineTo(x, y);
  pen.strokeStyle = colour;
  pen.lineWidth = width;
  pen.setLineDash(dash);
  pen.stroke();
  pen.setLineDash([]);
}

// Grid lines from the top down to `bottom`, each with its label below. `x` places a time.
function timeAxis(pen, ticks, x, width, bottom, colours) {
  setFont(pen, 12);
  for (const [at, label] of ticks) {
    line(
      pen,
      [
        [x(at), 0],
        [x(at), bottom + 4],
      ],
      colours.line,
    );
    const half = pen.measureText(label).width / 2;
    write(pen, label, clamp(x(at), half, width - half), bottom + 14, colours.muted, "center");
  }
}

// A road user's `kind` is "slot", "rider" (connected, but on a green), "unconnected", "pedestrian",
// or on the live page "detected". It is `marked` if it is known to be strategic.
const isConnected = ({ kind }) => kind === "slot" || kind === "rider";

function inkOf(user) {
  if (user.kind === "pedestrian") return colours.purple;
  return user.marked ? colours.orange : isConnected(user) ? colours.blue : colours.grey;
}

const MARKS = {
  marked: [0, -1.35, 1.35, 0, 0, 1.35, -1.35, 0],
  unconnected: [-0.9, -0.9, 0.9, -0.9, 0.9, 0.9, -0.9, 0.9],
  pedestrian: [0, -1.3, 1.2, 0.9, -1.2, 0.9],
};

// Traces a dot, or the diamond, square or triangle of one who is not a plain connected vehicle.
function traceMark(pen, x, y, size, { kind, marked } = {}) {
  pen.beginPath();
  const shape = MARKS[marked ? "marked" : kind];
  if (!shape) return pen.arc(x, y, size, 0, 2 * Math.PI);
  for (let i = 0; i < shape.length; i += 2)
    pen.lineTo(x + size * shape[i], y + size * shape[i + 1]);
  pen.closePath();
}

function drawCross(pen, x, y, size) {
  line(
    pen,
    [
      [x - size, y - size],
      [x + size, y + size],
    ],
    colours.bad,
    2,
  );
  line(
    pen,
    [
      [x - size, y + size],
      [x + size, y - size],
    ],
    colours.bad,
    2,
  );
}

// The item of the nearest of `spots`, each [x, y, item], if one is near enough to be meant.
function nearest(spots, x, y) {
  let [best, least] = [null, 18];
  for (const spot of spots) {
    const distance = Math.hypot(spot[0] - x, spot[1] - y);
    if (distance < least) [best, least] = [spot[2], distance];
  }
  return best;
}

function showTip(event, lines) {
  const tip = byId("tip");
  tip.hidden = !lines;
  if (!lines) return;
  tip.replaceChildren(...lines.map((text) => element("p", "", text)));
  tip.style.left = `${clamp(event.clientX + 14, 0, innerWidth - tip.offsetWidth - 20)}px`;
  tip.style.top = `${clamp(event.clientY + 16, 0, innerHeight - tip.offsetHeight - 4)}px`;
}
