// The slot timeline of both pages. Each movement has a row, in which a line runs from a vehicle's
// desired time, at the top, to its slot: upright if on time, and the flatter the further off.
//
// A vehicle here is {name, row, desired, start, end, marked, waiting, asked, hold}. With no
// `start` it either waits or got no slot. `marked` is for one known to be strategic.
// `asked` is its other time: the true one beside a claim or the reverse, or else its first report.
// A mark is {kind, row, name, from, to}: a row that is closed, a vehicle's block, or a revoked slot.

const AXIS_HEIGHT = 22;
const TALL_ROW = 90;

// `view` is {lanes: [[row, lane]], from, to, ticks, vehicles, marks, chosen, now}.
function drawTimeline(canvas, view) {
  const { pen, width, height } = blank(canvas);
  const rowHeight = (height - AXIS_HEIGHT) / Math.max(view.lanes.length, 1);
  const alone = view.lanes.length === 1;
  setFont(pen, clamp(rowHeight - 2, 8, 12.5));
  const labels = alone ? ["desired"] : view.lanes.map(([name]) => name);
  const widest = Math.max(0, ...labels.map((label) => pen.measureText(label).width));
  const left = Math.min(widest + 14, width * 0.3);
  const x = (ms) => left + ((ms - view.from) / (view.to - view.from)) * (width - left);

  const rows = new Map();
  let shaded = false;
  view.lanes.forEach(([name, lane], index) => {
    const top = index * rowHeight;
    const used = Math.min(rowHeight, 190);
    const bar = clamp(used * 0.42, 2, 30);
    const pad = (rowHeight - used) / 2 + used * (used < TALL_ROW ? 0.06 : 0.12);
    const size = clamp(used / 8, 1.5, 5);
    const row = { mark: top + pad + size, slot: top + rowHeight - pad - bar, bar, size, top, rowHeight };
    rows.set(name, row);
    if (alone) shaded = false;
    else if (lane === null || lane !== view.lanes[index - 1]?.[1]) shaded = !shaded;
    pen.fillStyle = shaded ? colours.band : colours.card;
    pen.fillRect(0, top, width, rowHeight);
    if (alone) {
      write(pen, "desired", 6, row.mark, colours.muted);
      write(pen, "slot", 6, row.slot + bar / 2, colours.muted);
    } else if (rowHeight >= 7) {
      write(pen, shortened(pen, name, left - 10), 6, top + rowHeight / 2, colours.ink);
    }
  });

  const bottom = height - AXIS_HEIGHT;
  timeAxis(pen, view.ticks((width - left) / 75), x, width, bottom, colours);

  pen.beginPath();
  pen.rect(left, 0, width - left, bottom);
  pen.clip();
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
        !blockers.has(v.name) &&
        (v.start ?? v.desired) >= view.from &&
        (v.end ?? Infinity) > (view.now ?? view.from);
      for (const [name, inRow] of Map.groupBy(shown, (vehicle) => vehicle.row)) {
        drawNames(pen, inRow.filter(current), rows.get(name), x);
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

function drawSlot(pen, vehicle, row, x, spots) {
  if (vehicle.start === null) return;
  const from = x(vehicle.start);
  const length = Math.max(x(vehicle.end) - from, 2);
  pen.beginPath();
  pen.roundRect(from, row.slot, length, row.bar, Math.min(3, length / 4));
  pen.fillStyle = vehicle.marked ? colours.orange : colours.blue;
  pen.fill();
  if (length > 6) {
    pen.strokeStyle = colours.card;
    pen.lineWidth = 1;
    pen.stroke();
  }
  const held = x(vehicle.end) - x(vehicle.end - vehicle.hold);
  if (held > 3 && held < length && row.bar > 4) {
    pen.fillStyle = colours.card;
    pen.fillRect(from + length - held, row.slot + 2, held - 2, row.bar - 4);
  }
  spots.push([from + length / 2, row.slot + row.bar / 2, vehicle]);
}

function drawWish(pen, vehicle, row, x, spots) {
  if (vehicle.desired === null) return;
  const at = x(vehicle.desired);
  const colour = vehicle.marked ? colours.orange : colours.blue;
  spots.push([at, row.mark, vehicle]);
  if (vehicle.start === null && !vehicle.waiting) return drawCross(pen, at, row.mark, row.size);
  if (vehicle.asked !== null && vehicle.asked !== vehicle.desired) {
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
    const to = x(vehicle.start);
    pen.globalAlpha = clamp(250 / Math.abs(to - at), 0, 1) ** 2;
    line(
      pen,
      [
        [at, row.mark],
        [to + 0.5, row.slot + 0.5],
      ],
      colour,
      1.4,
    );
    pen.globalAlpha = 1;
  }
  traceMark(pen, at, row.mark, row.size + (vehicle.waiting ? 0.8 : 0), vehicle.marked);
  pen.fillStyle = vehicle.waiting ? colours.card : colour;
  pen.fill();
  if (vehicle.waiting) {
    pen.strokeStyle = vehicle.marked ? colours.orangeInk : colours.ink;
    pen.lineWidth = 1.5;
    pen.stroke();
  }
}

// A name goes in its slot if it fits, else after it if that is free, and else is left to the tip.
function drawNames(pen, vehicles, row, x) {
  const placed = vehicles.filter((v) => v.start !== null || (v.waiting && v.desired !== null));
  placed.forEach((vehicle, index) => {
    const from = x(vehicle.start ?? vehicle.desired);
    const to = vehicle.waiting ? from + row.size : x(vehicle.end);
    const solid = vehicle.waiting ? to : x(vehicle.end - vehicle.hold);
    const after = placed[index + 1];
    const next = after ? x(after.start ?? after.desired) : Infinity;
    const nextSlot = placed.slice(index + 1).find((other) => !other.waiting);
    const covered = nextSlot ? x(nextSlot.start) : Infinity;
    const name = shortened(pen, vehicle.name, 110);
    const width = pen.measureText(name).width;
    const middle = row.slot + row.bar / 2 + 0.5;
    if (vehicle.waiting) {
      if (to + width + 10 < next) write(pen, name, to + 4, row.mark + 1, colours.muted);
    } else if (row.bar >= 12 && from + width + 5 < Math.min(solid, covered)) {
      write(pen, name, from + 3, middle, vehicle.marked ? colours.onOrange : colours.onBlue);
    } else if (to + width + 8 < covered) {
      write(pen, name, to + 3, middle, colours.ink);
    }
  });
}

// Too many to tell apart: one faint line each, so that density and slant still show.
function drawCrowd(pen, vehicles, rows, x) {
  pen.globalAlpha = 0.35;
  const drawn = new Set();
  for (const vehicle of vehicles) {
    const row = rows.get(vehicle.row);
    const from = Math.round(x(vehicle.desired ?? vehicle.start));
    const to = vehicle.start === null ? from : Math.round(x(vehicle.start));
    const key = `${row.mark} ${from} ${to} ${vehicle.marked}`;
    if (drawn.has(key)) continue;
    drawn.add(key);
    let colour = vehicle.marked ? colours.orange : colours.blue;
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
    const from = x(vehicle.start);
    const length = Math.max(x(vehicle.end) - from, 2);
    line(
      pen,
      [
        [x(vehicle.desired ?? vehicle.start), row.mark],
        [from, row.slot],
      ],
      colours.ink,
      2,
    );
    pen.strokeRect(from, row.slot, length, row.bar);
  }
  traceMark(pen, x(vehicle.desired ?? vehicle.start), row.mark, row.size + 3, false);
  pen.strokeStyle = colours.ink;
  pen.lineWidth = 2;
  pen.stroke();
}
