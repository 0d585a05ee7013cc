// Who is on the junction at one moment. Vehicles report no positions, so each is put where its
// times imply: it crosses the stop line at `start`, and has left the junction at `end`.
//
// One with a `kind` other than "slot" goes by the lamps: it reaches the line at `desired`, and
// waits. One that is only `detected` has a lane, a place and a speed, and no known turn.

const CAR_M = [4.2, 2];
const QUEUE_STEP_M = 4.9;
const WAITING_M = 7;
const APPROACH_M = 27;
// Cars stop this far short of a lamp, which hangs over the line.
const LAMP_M = 1.32;
const MOST_ON_A_KERB = 6;
// A detector's word is carried forward for no longer than this.
const FRESH_MS = 1000;

// Far off, time is squeezed, so that a vehicle is in sight from its first report on.
const metresBefore = (ms) => 11.5 * Math.log1p(Math.max(ms, 0) / 2600);
const scrambled = (text) => [...text].reduce((sum, it) => (sum * 31 + it.codePointAt(0)) % 9973, 7);

class JunctionView {
  constructor(canvas, junction) {
    this.canvas = canvas;
    this.junction = junction;
    this.roads = new Roads(junction);
    this.byLane = new Map();
    for (const [movement, lane] of junction.lanes) {
      const [way] = this.roads.byMovement.get(movement);
      if (!this.byLane.has(lane) || way.turn === "straight") this.byLane.set(lane, way);
    }
    // By vehicle: its way, and the time at which it is shown to arrive, which eases to a new slot.
    this.shown = new Map();
    this.last = null;
  }

  // `queued` counts by movement those who have yet to enter. Returns where each is drawn.
  draw({ now, vehicles, detected = [], queued, marks, lights, chosen }) {
    const { roads } = this;
    // A large junction leaves less room for its roads.
    const scene = roads.draw(this.canvas, clamp(38 - this.junction.radius_m, 18, APPROACH_M));
    const { pen, scale, screen, inSight } = scene;
    pen.globalAlpha = 0.35;
    for (const way of roads.ways) line(pen, way.path.map(screen), colours.paint);
    pen.globalAlpha = 1;
    this.drawClosed(scene, marks);
    const lamps = new Set(lights.lamps(this.junction.lanes).map(([movement]) => movement));
    const aspect = (way) => lamps.has(way.movement) && lights.aspect(way.head, now);
    for (const way of roads.crossings) {
      if (aspect(way) === "green") roads.drawZebra(scene, way, colours.green);
    }

    const all = this.place(vehicles, detected, marks, now);
    const cars = all.filter(({ way }) => !way.crossing);
    const visible = cars.filter((car) => {
      const short = lamps.has(car.way.movement) ? LAMP_M + 0.3 : 0;
      car.at = screen(along(car.way, car.metres - short - CAR_M[0] / 2));
      return inSight(car.at, (-CAR_M[0] * scale) / 2);
    });
    for (const car of visible) {
      this.drawCar(scene, car, car.vehicle.name === chosen);
      scene.taken.push([-1, -1, 1, 1].map((sign, i) => car.at[i % 2] + sign * scale));
    }
    this.drawLamps(scene, aspect);
    const people = all.filter(({ way }) => way.crossing);
    const drawn = [...visible, ...this.drawPeople(scene, people, chosen)];
    setFont(pen, 12, 600);
    for (const { vehicle, way, metres, at } of visible) {
      if ((metres > 0 && !vehicle.blocks) || !inSight(at, 4) || !isConnected(vehicle)) continue;
      roads.label(scene, shortened(pen, vehicle.name, 80), at, way, colours.ink, [0, 14]);
    }
    const coming = (its) => its.filter(({ metres }) => metres <= 0);
    this.drawEntries(scene, queued, coming(cars), coming(visible));
    return drawn.map(({ at, vehicle }) => [...at, vehicle]);
  }

  // Each one's way, and how far past the stop line its nose is.
  place(vehicles, detected, marks, now) {
    const { byMovement } = this.roads;
    const blocks = marks.filter((mark) => mark.kind === "blocked");
    const passed = this.last === null ? Infinity : now - this.last;
    const eased = passed <= 0 || passed > 1000 ? 1 : 1 - Math.exp(-passed / 160);
    const [before, cars] = [this.shown, []];
    [this.shown, this.last] = [new Map(), now];
    for (const vehicle of vehicles) {
      const ways = byMovement.get(vehicle.movement);
      if (blocks.some(({ name }) => name === vehicle.name)) continue;
      if (!ways || (vehicle.start === null && !vehicle.waiting)) continue;
      const slot = vehicle.kind === "slot" ? vehicle.start : null;
      const due = slot ?? Math.max(vehicle.desired ?? now, now);
      const old = before.get(vehicle.name);
      const way = ways.includes(old?.way) ? old.way : ways[(vehicle.arrival ?? 0) % ways.length];
      const at = old && due > now ? old.at + (due - old.at) * eased : due;
      this.shown.set(vehicle.name, { way, at });
      // However late its slot, one that is past its desired time is in sight, in the queue.
      const late = WAITING_M + metresBefore((vehicle.desired ?? at) - now);
      let metres = -Math.min(metresBefore(at - now), late);
      if (vehicle.start !== null && now > vehicle.start) {
        const share = (now - vehicle.start) / Math.max(vehicle.end - vehicle.start, 1);
        metres = share * (way.length + (way.crossing ? 0 : CAR_M[0]));
      }
      cars.push({ vehicle, way, metres });
    }
    for (const vehicle of detected) {
      const way = this.byLane.get(vehicle.lane);
      const moved = vehicle.metres + (vehicle.speed * clamp(now - vehicle.at, 0, FRESH_MS)) / 1000;
      if (way) cars.push({ vehicle, way, metres: vehicle.metres > 0 ? moved : Math.min(moved, 0) });
    }
    for (const queue of Map.groupBy(cars, (car) => car.way.queue).values()) {
      if (!queue[0].way.crossing) this.lineUp(queue);
    }
    for (const { name, movement } of blocks) {
      const way = before.get(name)?.way ?? byMovement.get(movement)?.[0];
      if (!way) continue;
      this.shown.set(name, { way, at: now });
      const vehicle = { name, movement, kind: "slot", blocks: true, desired: null, start: null };
      cars.push({ vehicle, way, metres: (way.length + CAR_M[0]) / 2 });
    }
    return cars;
  }

  // Moves each back until it is behind the one ahead.
  lineUp(queue) {
    const laned = this.junction.lanes.some(([, lane]) => lane !== null);
    const rank = ({ vehicle, metres }) => {
      if (!laned || metres > 0) return [0, -metres];
      if (vehicle.kind === "detected") return [3, -metres];
      if (!vehicle.waiting) return [1, vehicle.start];
      // Nobody asks from behind one who does not, so it is ahead of those who go by the lamps.
      const unasked = queue.filter((car) => car.metres <= 0 && car.vehicle.kind !== "slot");
      const first = Math.min(...unasked.map((car) => car.vehicle.start ?? Infinity));
      return first < Infinity ? [1, first - 1 / (vehicle.arrival + 1)] : [2, vehicle.arrival];
    };
    const ranked = queue.map((car) => [...rank(car), car]);
    let room = Infinity;
    for (const [, , car] of ranked.sort((a, b) => a[0] - b[0] || a[1] - b[1])) {
      if (car.metres <= 0) car.metres = Math.min(car.metres, room);
      room = car.metres - QUEUE_STEP_M;
    }
  }

  // A cross at the line only where nothing at all may enter.
  drawClosed({ pen, screen }, marks) {
    const closed = new Set(marks.filter((it) => it.kind === "closed").map((it) => it.movement));
    for (const ways of [...this.roads.entries, ...this.roads.crossings.map((way) => [way])]) {
      const shut = ways.filter((way) => closed.has(way.movement));
      for (const way of shut) line(pen, way.path.map(screen), colours.bad, 1.5, [5, 4]);
      if (shut.length === ways.length) drawCross(pen, ...screen(ways[0].path[0]), 5);
    }
  }

  // Over each lane's line, and beside each end of a crossing.
  drawLamps({ pen, scale, screen }, aspect) {
    const size = Math.min(LAMP_M * scale, 9);
    for (const [way] of this.roads.entries.filter(([way]) => aspect(way))) {
      drawLamp(pen, screen(way.path[0]), headingOf(way.inward), size, aspect(way));
    }
    for (const way of this.roads.crossings.filter(aspect)) {
      const [back, on] = [headingOf(way.outward) + Math.PI, headingOf(way.inward)];
      drawLamp(pen, screen(along(way, -1.4)), on, size * 0.85, aspect(way));
      drawLamp(pen, screen(along(way, way.length + 1.4)), back, size * 0.85, aspect(way));
    }
  }

  drawCar({ pen, scale, screen }, { vehicle, way, metres, at }, chosen) {
    const [nose, tail] = [metres, metres - CAR_M[0]].map((m) => screen(along(way, m)));
    const [length, breadth] = CAR_M.map((m) => m * scale);
    const guessed = vehicle.kind === "detected" && metres > CAR_M[0];
    pen.save();
    pen.globalAlpha = metres - CAR_M[0] > way.length ? 0.35 : guessed ? 0.6 : 1;
    pen.translate(...at);
    pen.rotate(Math.atan2(nose[1] - tail[1], nose[0] - tail[0]));
    pen.beginPath();
    const round = isConnected(vehicle) ? breadth : 0;
    const corners = [0.18, 0.42, 0.42, 0.18].map((share) => share * round);
    pen.roundRect(-length / 2, -breadth / 2, length, breadth, corners);
    pen.fillStyle = vehicle.waiting ? colours.card : vehicle.blocks ? colours.bad : inkOf(vehicle);
    pen.fill();
    if (vehicle.waiting || chosen) {
      pen.setLineDash(chosen ? [] : [3, 2]);
      pen.strokeStyle = colours.ink;
      pen.lineWidth = chosen ? 2.5 : 1.2;
      pen.stroke();
    }
    if (vehicle.marked) {
      traceMark(pen, 0, 0, breadth / 4, vehicle);
      pen.fillStyle = vehicle.waiting ? colours.orange : colours.onOrange;
      pen.fill();
    } else if (vehicle.kind !== "slot") {
      pen.fillStyle = colours.card;
      pen.fillRect(length * 0.12, -breadth * 0.36, length * 0.16, breadth * 0.72);
    }
    pen.restore();
  }

  // Nobody tells which way a person walks, so the name decides.
  drawPeople({ pen, scale, screen }, people, chosen) {
    const kerbs = new Map();
    return people.filter((person) => {
      const { vehicle, way, metres } = person;
      if (metres < -8 || metres > way.length + 2) return false;
      const number = vehicle.name === undefined ? 0 : scrambled(vehicle.name);
      let [ahead, aside] = [metres, vehicle.name === undefined ? 0 : ((number >> 1) % 3) - 1];
      if (metres <= 0) {
        const kerb = `${way.queue} ${number % 2}`;
        const place = kerbs.get(kerb) ?? 0;
        kerbs.set(kerb, place + 1);
        if (place >= MOST_ON_A_KERB) return false;
        [ahead, aside] = [metres - 3.8 - 1.8 * (place >> 1), place % 2 ? -0.9 : 0.9];
      }
      const point = along(way, number % 2 ? way.length - ahead : ahead);
      person.at = screen(stepped(point, rightOf(way.inward), aside));
      traceMark(pen, ...person.at, clamp(0.75 * scale, 3, 6), { kind: "pedestrian" });
      const picked = vehicle.name !== undefined && vehicle.name === chosen;
      pen.strokeStyle = picked ? colours.ink : colours.card;
      pen.lineWidth = picked ? 5 : 2;
      pen.stroke();
      pen.fillStyle = colours.purple;
      pen.fill();
      return true;
    });
  }

  // At the picture's edge: each road's name, and how many more vehicles are on their way.
  drawEntries(scene, queued, coming, visible) {
    setFont(scene.pen, 12);
    for (const ways of this.roads.roads) {
      const here = (cars) => cars.filter(({ way }) => ways.includes(way));
      let more = here(coming).filter(({ vehicle }) => vehicle.kind !== "slot").length;
      for (const movement of new Set(ways.map((way) => way.movement)))
        more += queued.get(movement) ?? 0;
      more -= here(visible).length;
      const name = shortened(scene.pen, roadName(ways), 130);
      const text = [name, more > 0 ? `+${count(more)} more` : ""].filter(Boolean).join(" ");
      const at = this.roads.edge(scene, ways[0]);
      this.roads.label(scene, text, at, ways[0], colours.muted, [0, 14, 28, 42, 56, 84]);
    }
  }
}
