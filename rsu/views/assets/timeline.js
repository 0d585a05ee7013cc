// The slot timeline of both pages. Each movement has a row, in which a line runs from a vehicle's
// desired time, at the top, to its slot: upright if on time, and the flatter the further off.
//
// A vehicle here is {name, kind, row, desired, start, end, marked, waiting, asked, hold}. With no
// `start` it either waits or got no slot. `stack` gives it its `track` of the row's `tracks`.
// `asked` is its other time: the true one beside a claim or the reverse, or else its first report.
// A mark is {kind, row, name, from, to}: a row that is closed, a vehicle's block, or a revoked slot.

const AXIS_HEIGHT = 22;
const TALL_ROW = 90;

// Slots of one row may overlap, as vehicles follow each other in. Each gets a track of its own,
// which is the one that it had `before` if that is free. Returns each row's most tracks.
function stack(vehicles, before = new Map()) {
  const deepest = new Map();
  const timed = vehicles.filter((vehicle) => vehicle.start !== null);
  for (const [row, slots] of Map.groupBy(timed, (vehicle) => vehicle.row)) {
    let [ends, group, last] = [[], [], -Infinity];
    const close = () => {
      for (const vehicle of group) vehicle.tracks = ends.length;
      deepest.set(row, Math.max(deepest.get(row) ?? 1, ends.length));
      [ends, group] = [[], []];
    };
    for (const vehicle of slots.sort((a, b) => a.start - b.start)) {
      if (vehicle.start >= last) close();
      const isFree = (track) => !(ends[track] > vehicle.start);
      let track = before.get(vehicle.name);
      if (track === undefined || !isFree(track)) for (track = 0; !isFree(track);) track++;
      [vehicle.track, ends[track], last] = [track, vehicle.end, Math.max(last, vehicle.end)];
      group.push(vehicle);
    }
    close();
  }
  return deepest;
}

// A slot's left, top, length and height.
function slotBox(vehicle, row, x) {
  const [from, high] = [x(vehicle.start), Math.min(row.bar, row.room / vehicle.tracks)];
  return [from, row.slot + vehicle.track * high, Math.max(x(vehicle.end) - from, 2), high];
}

// `view` is {lanes: [[row, lane, head, crossing]], from, to, ticks, vehicles, marks, lights, chosen,
// now}, and may have `extras`: the height that each row gets for further tracks.
function drawTimeline(canvas, view) {
  const { pen, width, height } = blank(canvas);
  const extras = view.extras ?? view.lanes.map(() => 0);
  const shared = extras.reduce((rest, extra) => rest - extra, height - AXIS_HEIGHT);
  const rowHeight = shared / Math.max(view.lanes.length, 1);
  const alone = view.lanes.length === 1;
  setFont(pen, clamp(rowHeight - 2, 8, 12.5));
  const labels = alone ? ["desired"] : view.lanes.map(([name]) => name);
  const widest = Math.max(0, ...labels.map((label) => pen.measureText(label).width));
  const left = Math.min(widest + 14, width * 0.3);
  const x = (ms) => left + ((ms - view.from) / (view.to - view.from)) * (width - left);

  const rows = new Map();
  const heads = [];
  let [shaded, top] = [false, 0];
  view.lanes.forEach(([name, lane, head, crossing], index) => {
    const whole = rowHeight + extras[index];
    const used = Math.min(rowHeight, 190);
    const bar = clamp(used * 0.42, 2, 30);
    const pad = (rowHeight - used) / 2 + used * (used < TALL_ROW ? 0.06 : 0.12);
    const size = clamp(used / 8, 1.5, 5);
    const [mark, slot] = [top + pad + size, top + rowHeight - pad - bar];
    const row = { mark, slot, bar, room: bar + extras[index], size, top, rowHeight: whole };
    rows.set(name, row);
    if (head && head === view.lanes[index - 1]?.[2]) heads.at(-1).height += whole;
    else if (head) heads.push({ head, crossing, top, height: whole });
    if (alone) shaded = false;
    else if (lane === null || lane !== view.lanes[index - 1]?.[1]) shaded = !shaded;
    pen.fillStyle = shaded ? colours.band : colours.card;
    pen.fillRect(0, top, width, whole);
    if (alone) {
      write(pen, "desired", 6, row.mark, colours.muted);
      write(pen, "slot", 6, row.slot + bar / 2, colours.muted);
    } else if (rowHeight >= 7) {
      write(pen, shortened(pen, name, left - 10), 6, top + whole / 2, colours.ink);
    }
    top += whole;
  });

  const bottom = height - AXIS_HEIGHT;
  timeAxis(pen, view.ticks((width - left) / 75), x, width, bottom, colours);

  pen.beginPath();
  pen.rect(left, 0, width - left, bottom);
  pen.clip();
  for (const head of heads) drawGreens(pen, view.lights, head, view, x);
  for (const kind of ["closed", "revoked", "blocked"]) {
    for (const mark of view.marks) {
      if (mark.kind !== kind || !rows.has(mark.row)) continue;
      const [from, to] = [mark.from, mark.to].map((ms) => x(clamp(ms, view.from, view.to)));
      drawMark(pen, mark, rows.get(mark.row), from, to - from);
    }
  }
  const shown = view.vehicles.filter((vehicle) => rows.has(vehicle.row));
  const spots = [];
  if (shown.length > 1500) {
    drawCrowd(pen, shown, rows, x);
  } else {
    shown.sort((a, b) => (a.start ?? a.desired) - (b.start ?? b.desired));
    for (const layer of [drawSlot, drawWish]) {
      for (const vehicle of shown) layer(pen, vehicle, rows.get(vehicle.row), x, spots);
    }
    setFont(pen, 11, 600);
    if (rowHeight >= 14 && shown.length <= 150) {
      const blockers = new Set(view.marks.filter((m) => m.kind === "blocked").map((m) => m.name));
      const current = (v) =>
        isConnected(v) &&
        !blockers.has(v.name) &&
        (v.start ?? v.desired) >= view.from &&
        (v.end ?? Infinity) > (view.now ?? view.from);
      for (const [name, inRow] of Map.groupBy(shown, (vehicle) => vehicle.row)) {
        drawNames(pen, inRow, current, rows.get(name), x, width);
      }
    }
  }
  if (view.chosen && rows.has(view.chosen.row)) {
    drawChosen(pen, view.chosen, rows.get(view.chosen.row), x);
  }
  if (view.now !== undefined) {
    pen.globalAlpha = 0.55;
    pen.fillStyle = colours.card;
    pen.fillRect(left, 0, x(view.now) - left, bottom);
    pen.globalAlpha = 1;
    line(
      pen,
      [
        [x(view.now), 0],
        [x(view.now), bottom],
      ],
      colours.ink,
      2,
    );
  }
  return { spots, left, width };
}

function drawMark(pen, { kind, name }, row, from, length) {
  if (length <= 0) return;
  pen.save();
  if (kind === "closed") {
    pen.beginPath();
    pen.rect(from, row.top, length, row.rowHeight);
    pen.fillStyle = colours.badWash;
    pen.fill();
    pen.clip();
    pen.globalAlpha = 0.3;
    for (let at = from - row.rowHeight; at < from + length; at += 9) {
      const stroke = [
        [at, row.top + row.rowHeight],
        [at + row.rowHeight, row.top],
      ];
      line(pen, stroke, colours.bad);
    }
  } else if (kind === "revoked") {
    pen.setLineDash([3, 2]);
    pen.strokeStyle = colours.bad;
    pen.lineWidth = 1.5;
    pen.strokeRect(from, row.slot, length, row.bar);
  } else {
    pen.fillStyle = colours.bad;
    pen.fillRect(from, row.slot, length, row.bar);
    setFont(pen, 11, 600);
    const text = `${shortened(pen, name, 110)} blocks`;
    if (row.bar >= 9 && pen.measureText(text).width + 8 < length) {
      write(pen, text, from + length - 4, row.slot + row.bar / 2 + 0.5, colours.card, "right");
    }
  }
  pen.restore();
}

// One who went by a lamp had no slot, so its time on the junction is a mere line with an end.
function drawSlot(pen, vehicle, row, x, spots) {
  if (vehicle.start === null) return;
  const [from, top, length, high] = slotBox(vehicle, row, x);
  spots.push([from + length / 2, top + high / 2, vehicle]);
  pen.fillStyle = inkOf(vehicle);
  if (vehicle.kind !== "slot") {
    const thick = clamp(high / 3, 0.8, 3);
    pen.fillRect(from, top + (high - thick) / 2, length, thick);
    return pen.fillRect(from, top + 0.5, 2, high - 1);
  }
  const bar = vehicle.tracks > 1 ? high - Math.min(1, high / 4) : high;
  pen.beginPath();
  pen.roundRect(from, top, length > 6 ? length - 1 : length, bar, Math.min(3, length / 4));
  pen.fill();
  const held = x(vehicle.end) - x(vehicle.end - vehicle.hold);
  if (held > 3 && held < length && bar > 3) {
    const rim = bar > 6 ? 2 : 1;
    pen.fillStyle = colours.card;
    pen.fillRect(from + length - held, top + rim, held - 1 - rim, bar - 2 * rim);
  }
}

function drawWish(pen, vehicle, row, x, spots) {
  if (vehicle.desired === null) return;
  const at = x(vehicle.desired);
  const colour = inkOf(vehicle);
  spots.push([at, row.mark, vehicle]);
  if (vehicle.start === null && !vehicle.waiting) return drawCross(pen, at, row.mark, row.size);
  const claims = vehicle.kind === "slot" || vehicle.marked;
  if (claims && vehicle.asked !== null && vehicle.asked !== vehicle.desired) {
    const other = x(vehicle.asked);
    const ink = vehicle.marked ? colours.orangeInk : colours.muted;
    line(
      pen,
      [
        [other, row.mark],
        [at, row.mark],
      ],
      ink,
      1,
      [2, 2],
    );
    line(
      pen,
      [
        [other, row.mark - row.size],
        [other, row.mark + row.size],
      ],
      ink,
      1.5,
    );
  }
  if (vehicle.waiting) {
    line(
      pen,
      [
        [at, row.mark],
        [at, row.slot + Math.min(row.bar, 4)],
      ],
      colours.muted,
      1.2,
      [3, 2],
    );
  } else {
    // Under overload the lines are long and many, and would hide the slots.
    const [to, top] = slotBox(vehicle, row, x);
    pen.globalAlpha = clamp(250 / Math.abs(to - at), 0, 1) ** 2;
    line(
      pen,
      [
        [at, row.mark],
        [to + 0.5, top + 0.5],
      ],
      colour,
      1.4,
    );
    pen.globalAlpha = 1;
  }
  traceMark(pen, at, row.mark, row.size + (vehicle.waiting ? 0.8 : 0), vehicle);
  pen.fillStyle = vehicle.waiting ? colours.card : colour;
  pen.fill();
  if (vehicle.waiting) {
    pen.strokeStyle = vehicle.marked ? colours.orangeInk : colours.ink;
    pen.lineWidth = 1.5;
    pen.stroke();
  }
}

// A name goes in its slot if it fits, else after it if that is free, and else is left to the tip.
function drawNames(pen, vehicles, isNamed, row, x, right) {
  const boxOf = (v) =>
    v.start === null
      ? [x(v.desired) - row.size, row.mark - 2, 2 * row.size, 4]
      : slotBox(v, row, x);
  const placed = vehicles.filter((v) => v.start !== null || (v.waiting && v.desired !== null));
  const taken = placed.map(boxOf);
  for (const vehicle of placed.filter(isNamed)) {
    const [from, top, length, high] = boxOf(vehicle);
    const name = shortened(pen, vehicle.name, 110);
    const [width, middle] = [pen.measureText(name).width, top + high / 2 + 0.5];
    const solid = vehicle.kind === "slot" && high >= 11 ? x(vehicle.end - vehicle.hold) - from : 0;
    const after = from + length + 3;
    const meets = ([left, over, wide, deep]) =>
      left < after + width + 4 &&
      left + wide > after &&
      over < middle + 4 &&
      over + deep > middle - 4;
    if (width + 6 < Math.min(solid, right - from)) {
      write(pen, name, from + 3, middle, vehicle.marked ? colours.onOrange : colours.onBlue);
    } else if (after + width < right && !taken.some(meets)) {
      write(pen, name, after, middle, vehicle.waiting ? colours.muted : colours.ink);
      taken.push([after, middle - 6, width, 12]);
    }
  }
}

// Too many to tell apart: one faint line each, so that density and slant still show.
function drawCrowd(pen, vehicles, rows, x) {
  pen.globalAlpha = 0.35;
  const drawn = new Set();
  for (const vehicle of vehicles) {
    const row = rows.get(vehicle.row);
    const from = Math.round(x(vehicle.desired ?? vehicle.start));
    const to = vehicle.start === null ? from : Math.round(x(vehicle.start));
    let colour = inkOf(vehicle);
    const key = `${row.mark} ${from} ${to} ${colour}`;
    if (drawn.has(key)) continue;
    drawn.add(key);
    if (vehicle.start === null) colour = vehicle.waiting ? colours.muted : colours.bad;
    line(
      pen,
      [
        [from, row.mark],
        [to, row.slot + (vehicle.start === null ? 0 : row.bar)],
      ],
      colour,
    );
  }
  pen.globalAlpha = 1;
}

function drawChosen(pen, vehicle, row, x) {
  if (vehicle.start !== null) {
    const [from, top, length, high] = slotBox(vehicle, row, x);
    line(
      pen,
      [
        [x(vehicle.desired ?? vehicle.start), row.mark],
        [from, top],
      ],
      colours.ink,
      2,
    );
    pen.strokeRect(from, top, length, high);
  }
  traceMark(pen, x(vehicle.desired ?? vehicle.start), row.mark, row.size + 3);
  pen.strokeStyle = colours.ink;
  pen.lineWidth = 2;
  pen.stroke();
}
