// The junction from above. Vehicles report no positions, so each is put where its slot implies:
// it reaches the stop line at the slot's start, and has left the junction at its end.

const CAR_M = [4.2, 2];
const LANE_M = 3.7;
const QUEUE_STEP_M = 4.9;
const APPROACH_M = 27;
const FAR_M = 400;

function measured(way) {
  const marks = [0];
  for (let i = 1; i < way.path.length; i++) {
    const [[x0, y0], [x1, y1]] = [way.path[i - 1], way.path[i]];
    marks.push(marks[i - 1] + Math.hypot(x1 - x0, y1 - y0));
  }
  return { ...way, marks, length: marks.at(-1) };
}

// The point that lies this many metres past a way's stop line.
function along(way, metres) {
  const step = ([x, y], [dx, dy], by) => [x + dx * by, y + dy * by];
  if (metres <= 0) return step(way.path[0], way.inward, metres);
  if (metres >= way.length) return step(way.path.at(-1), way.outward, metres - way.length);
  const i = way.marks.findIndex((mark) => mark > metres);
  const [[x0, y0], [x1, y1]] = [way.path[i - 1], way.path[i]];
  const share = (metres - way.marks[i - 1]) / (way.marks[i] - way.marks[i - 1]);
  return step([x0, y0], [x1 - x0, y1 - y0], share);
}

// Ways that approach side by side. Each learns how far to its right the outermost lane is (`kerb`),
// and the next one on its left (`inner`, below 0), in metres.
function roadsOf(ways) {
  const aside = ({ inward: [dx, dy], path: [[x, y]] }, { path: [[ox, oy]] }) =>
    (ox - x) * dy - (oy - y) * dx;
  const parallel = (a, b) => a.inward[0] * b.inward[0] + a.inward[1] * b.inward[1] > 0.99;
  const roads = [];
  for (const way of ways) {
    const road = roads.find((it) =>
      it.some((o) => parallel(way, o) && Math.abs(aside(way, o)) < 8),
    );
    if (road) road.push(way);
    else roads.push([way]);
  }
  for (const road of roads) {
    for (const way of road) {
      const offsets = road.map((other) => aside(way, other));
      const left = offsets.filter((metres) => metres < -1);
      way.kerb = Math.max(...offsets);
      way.inner = left.length ? Math.max(...left) : null;
    }
  }
  return roads;
}

// Long names of lanes, such as SUMO's, differ only in a number at the end.
function roadName(lanes) {
  const stems = new Set(lanes.map((lane) => lane.replace(/[_.-]\d+$/, "")));
  return (lanes.join(", ").length > 16 ? [...stems] : lanes).join(", ");
}

// Far off, time is squeezed, so that a vehicle is in sight from its first report on.
const metresBefore = (ms) => 11.5 * Math.log1p(Math.max(ms, 0) / 2600);

class JunctionView {
  constructor(canvas, junction) {
    this.canvas = canvas;
    this.junction = junction;
    this.ways = junction.ways.map(measured);
    this.byMovement = Map.groupBy(this.ways, (way) => way.movement);
    this.entries = [...Map.groupBy(this.ways, (way) => way.queue).values()];
    this.oneResource = this.byMovement.size < this.ways.length;
    this.roads = roadsOf(this.ways);
    // By vehicle: its way, and the time at which it is shown to arrive, which eases to a new slot.
    this.shown = new Map();
    this.last = null;
  }

  draw({ now, vehicles, queued, marks, chosen }) {
    const { pen, width, height } = blank(this.canvas);
    const scale = Math.min(width, height) / 2 / (this.junction.radius_m + APPROACH_M);
    const screen = ([x, y]) => [width / 2 + x * scale, height / 2 - y * scale];
    const inSight = ([x, y], edge) => x > edge && y > edge && x < width - edge && y < height - edge;
    const scene = { pen, scale, screen, inSight, width, height };
    pen.fillStyle = colours.band;
    pen.fillRect(0, 0, width, height);
    this.drawRoads(scene);
    this.drawClosed(scene, marks);

    const spots = [];
    const visible = new Map();
    const cars = this.place(vehicles, marks, now).filter(({ way, metres }) =>
      inSight(screen(along(way, metres - CAR_M[0] / 2)), (-CAR_M[0] * scale) / 2),
    );
    for (const car of cars) {
      car.at = screen(along(car.way, car.metres - CAR_M[0] / 2));
      this.drawCar(scene, car, car.vehicle.name === chosen);
      spots.push([...car.at, car.vehicle]);
      if (car.metres <= 0) visible.set(car.way.queue, (visible.get(car.way.queue) ?? 0) + 1);
    }
    const taken = cars.map(({ at: [x, y] }) => [x - scale, y - scale, x + scale, y + scale]);
    setFont(pen, 12, 600);
    for (const { vehicle, way, metres, at } of cars) {
      if ((metres > 0 && !vehicle.blocks) || !inSight(at, 4)) continue;
      this.label(scene, shortened(pen, vehicle.name, 80), at, way, colours.ink, taken);
    }
    this.drawEntries(scene, queued, visible, taken);
    return spots;
  }

  // Each vehicle's way, and how far past the stop line its nose is.
  place(vehicles, marks, now) {
    const blocks = marks.filter((mark) => mark.kind === "blocked");
    const passed = this.last === null ? Infinity : now - this.last;
    const eased = passed <= 0 || passed > 1000 ? 1 : 1 - Math.exp(-passed / 160);
    const [before, cars] = [this.shown, []];
    [this.shown, this.last] = [new Map(), now];
    for (const vehicle of vehicles) {
      const ways = this.byMovement.get(vehicle.movement);
      if (blocks.some(({ name }) => name === vehicle.name)) continue;
      if (!ways || (vehicle.start === null && !vehicle.waiting)) continue;
      const due = vehicle.start ?? Math.max(vehicle.desired ?? now, now);
      const old = before.get(vehicle.name);
      const way = ways.includes(old?.way) ? old.way : ways[vehicle.arrival % ways.length];
      const at = old && due > now ? old.at + (due - old.at) * eased : due;
      this.shown.set(vehicle.name, { way, at });
      let metres = -metresBefore(at - now);
      if (vehicle.start !== null && now > vehicle.start) {
        const share = (now - vehicle.start) / Math.max(vehicle.end - vehicle.start, 1);
        metres = share * (way.length + CAR_M[0]);
      }
      cars.push({ vehicle, way, metres });
    }
    const laned = this.junction.lanes.some(([, lane]) => lane !== null);
    const order = ({ vehicle: a, metres: ahead }, { vehicle: b, metres }) => {
      if (!laned) return metres - ahead;
      return a.waiting - b.waiting || (a.waiting ? a.arrival - b.arrival : a.start - b.start);
    };
    for (const queue of Map.groupBy(cars, (car) => car.way.queue).values()) {
      let room = Infinity;
      for (const car of queue.sort(order)) {
        if (car.metres <= 0) car.metres = Math.min(car.metres, room);
        room = car.metres - QUEUE_STEP_M;
      }
    }
    for (const { name, movement } of blocks) {
      const way = before.get(name)?.way ?? this.byMovement.get(movement)?.[0];
      if (!way) continue;
      this.shown.set(name, { way, at: now });
      const vehicle = { name, movement, blocks: true, desired: null, start: null };
      cars.push({ vehicle, way, metres: (way.length + CAR_M[0]) / 2 });
    }
    return cars;
  }

  drawRoads({ pen, scale, screen }) {
    pen.lineJoin = "round";
    const whole = (way) => [along(way, -FAR_M), ...way.path, along(way, way.length + FAR_M)];
    for (const way of this.ways) line(pen, whole(way).map(screen), colours.road, LANE_M * scale);
    pen.beginPath();
    if (this.oneResource) {
      pen.arc(...screen([0, 0]), this.junction.radius_m * scale, 0, 2 * Math.PI);
    } else {
      const ends = this.ways.flatMap((way) => [way.path[0], way.path.at(-1)]);
      ends.sort((a, b) => Math.atan2(a[1], a[0]) - Math.atan2(b[1], b[0]));
      for (const end of ends) pen.lineTo(...screen(end));
    }
    pen.fillStyle = colours.shared;
    pen.fill();
    for (const way of this.ways) line(pen, way.path.map(screen), colours.shared, LANE_M * scale);
    pen.globalAlpha = 0.6;
    for (const way of this.ways) line(pen, way.path.map(screen), colours.card);
    pen.globalAlpha = 1;
    for (const [way] of this.entries) {
      const [dx, dy] = way.inward;
      const beside = (ahead, aside) => {
        const [x, y] = along(way, ahead);
        return screen([x + dy * aside, y - dx * aside]);
      };
      line(pen, [beside(0, -LANE_M / 2.2), beside(0, LANE_M / 2.2)], colours.muted, 2);
      if (way.inner !== null) {
        const between = [beside(0, way.inner / 2), beside(-FAR_M, way.inner / 2)];
        line(pen, between, colours.card, 1, [2 * scale, 2 * scale]);
      }
      for (const ahead of [-9, -21]) {
        const arrow = [beside(ahead - 0.8, -0.8), beside(ahead, 0), beside(ahead - 0.8, 0.8)];
        line(pen, arrow, colours.card, 2);
      }
    }
  }

  // A cross at the line only where nothing at all may enter.
  drawClosed({ pen, screen }, marks) {
    const closed = new Set(marks.filter((it) => it.kind === "closed").map((it) => it.movement));
    for (const ways of this.entries) {
      const shut = ways.filter((way) => closed.has(way.movement));
      for (const way of shut) line(pen, way.path.map(screen), colours.bad, 1.5, [5, 4]);
      if (shut.length === ways.length) drawCross(pen, ...screen(ways[0].path[0]), 5);
    }
  }

  drawCar({ pen, scale, screen }, { vehicle, way, metres, at }, chosen) {
    const [nose, tail] = [metres, metres - CAR_M[0]].map((m) => screen(along(way, m)));
    const [length, breadth] = CAR_M.map((m) => m * scale);
    pen.save();
    pen.globalAlpha = metres - CAR_M[0] > way.length ? 0.35 : 1;
    pen.translate(...at);
    pen.rotate(Math.atan2(nose[1] - tail[1], nose[0] - tail[0]));
    pen.beginPath();
    const corners = [0.18, 0.42, 0.42, 0.18].map((share) => share * breadth);
    pen.roundRect(-length / 2, -breadth / 2, length, breadth, corners);
    const colour = vehicle.blocks ? colours.bad : vehicle.marked ? colours.orange : colours.blue;
    pen.fillStyle = vehicle.waiting ? colours.card : colour;
    pen.fill();
    if (vehicle.waiting || chosen) {
      pen.setLineDash(chosen ? [] : [3, 2]);
      pen.strokeStyle = colours.ink;
      pen.lineWidth = chosen ? 2.5 : 1.2;
      pen.stroke();
    }
    if (vehicle.marked) {
      traceMark(pen, 0, 0, breadth / 4, true);
      pen.fillStyle = vehicle.waiting ? colours.orange : colours.onOrange;
      pen.fill();
    }
    pen.restore();
  }

  // At the picture's edge: each road's lanes, and how many more vehicles are on their way.
  drawEntries(scene, queued, visible, taken) {
    setFont(scene.pen, 12);
    const sum = (numbers) => numbers.reduce((total, number) => total + number, 0);
    for (const ways of this.oneResource ? [this.ways] : this.roads) {
      const distinct = (key) => [...new Set(ways.map((way) => way[key]))];
      const more =
        sum(distinct("movement").map((movement) => queued.get(movement) ?? 0)) -
        sum(distinct("queue").map((queue) => visible.get(queue) ?? 0));
      const [way] = ways;
      let metres = 0;
      while (metres > -FAR_M && scene.inSight(scene.screen(along(way, metres - 1)), 10)) metres--;
      const name = shortened(scene.pen, roadName(distinct("label")), 130);
      const text = [name, more > 0 ? `+${count(more)} more` : ""].filter(Boolean).join(" ");
      this.label(scene, text, scene.screen(along(way, metres)), way, colours.muted, taken);
    }
  }

  // Writes on the kerb side of a point of an approach, a step further out if something is in the
  // way, and not at all if there is no room.
  label({ pen, scale, width, height }, text, [x, y], { inward: [dx, dy], kerb }, colour, taken) {
    const half = pen.measureText(text).width / 2 + 3;
    const near = (kerb + LANE_M / 2) * scale + 1 + Math.abs(dy) * half + Math.abs(dx) * 8;
    for (const step of colour === colours.ink ? [0, 14] : [0, 14, 28, 42, 56, 84]) {
      const cx = clamp(x + dy * (near + step), half, width - half);
      const cy = clamp(y + dx * (near + step), 9, height - 9);
      const [left, top, right, bottom] = [cx - half, cy - 6.5, cx + half, cy + 6.5];
      if (taken.some((t) => left < t[2] && t[0] < right && top < t[3] && t[1] < bottom)) continue;
      taken.push([left, top, right, bottom]);
      return write(pen, text, cx, cy, colour, "center");
    }
  }
}
