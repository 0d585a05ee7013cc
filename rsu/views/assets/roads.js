// A junction's ground from above: its lanes, their turns, and its crossings. Lengths are metres.

const LANE_M = 3.7;
const CROSSING_M = 3.4;
const FAR_M = 400;
// For each turn, the points of an arrow that heads up, its tip last.
const ARROWS = {
  left: [0, 1, 0, 0.35, -0.9, -0.05],
  straight: [0, 1, 0, -1],
  right: [0, 1, 0, 0.35, 0.9, -0.05],
  back: [0, 1, 0, -0.6, -0.7, -0.6, -0.7, 0.5],
};

const dot = ([ax, ay], [bx, by]) => ax * bx + ay * by;
const stepped = ([x, y], [dx, dy], by) => [x + dx * by, y + dy * by];
const rightOf = ([dx, dy]) => [dy, -dx];
// On the screen, where y runs down.
const headingOf = ([dx, dy]) => Math.atan2(-dy, dx);

function measured(way) {
  const marks = [0];
  for (let i = 1; i < way.path.length; i++) {
    const [[x0, y0], [x1, y1]] = [way.path[i - 1], way.path[i]];
    marks.push(marks[i - 1] + Math.hypot(x1 - x0, y1 - y0));
  }
  const [ahead, aside] = [way.inward, rightOf(way.inward)].map((it) => dot(way.outward, it));
  const turn = ahead > 0.8 ? "straight" : ahead < -0.9 ? "back" : aside > 0 ? "right" : "left";
  return { ...way, marks, length: marks.at(-1), turn };
}

// The point that lies this many metres past a way's stop line.
function along(way, metres) {
  if (metres <= 0) return stepped(way.path[0], way.inward, metres);
  if (metres >= way.length) return stepped(way.path.at(-1), way.outward, metres - way.length);
  const i = way.marks.findIndex((mark) => mark > metres);
  const [[x0, y0], [x1, y1]] = [way.path[i - 1], way.path[i]];
  const share = (metres - way.marks[i - 1]) / (way.marks[i] - way.marks[i - 1]);
  return stepped([x0, y0], [x1 - x0, y1 - y0], share);
}

// Whether its line lies well inside the junction, on another lane's way: it has no road of its own.
function isWaitingLane(way, ways) {
  const near = (point) => Math.hypot(...stepped(point, way.path[0], -1)) < 1.5;
  const passes = ({ path, marks, length }) =>
    path.some((point, i) => marks[i] > 2 * LANE_M && marks[i] < length - LANE_M && near(point));
  return ways.some((other) => other.queue !== way.queue && passes(other));
}

// Ways that approach side by side. Each learns how far it is from the lane at the `kerb`.
function roadsOf(ways, side) {
  const aside = (way, other) =>
    side * (dot(other.path[0], rightOf(way.inward)) - dot(way.path[0], rightOf(way.inward)));
  const roads = [];
  for (const way of ways) {
    const isBeside = (other) =>
      way.head && way.approach === other.approach
        ? dot(way.inward, other.inward) > 0.5
        : dot(way.inward, other.inward) > 0.99 && Math.abs(aside(way, other)) < 8;
    const road = roads.find((it) => it.some(isBeside));
    if (road) road.push(way);
    else roads.push([way]);
  }
  for (const road of roads) {
    for (const way of road) way.kerb = Math.max(...road.map((other) => aside(way, other)));
  }
  return roads;
}

// Where lanes meet the junction, in order around it, each with the direction `away` from it.
function endsOf(ways) {
  const ends = new Map();
  for (const { path, inward, outward } of ways) {
    ends.set(`${path[0]}`, { at: path[0], away: stepped([0, 0], inward, -1), enters: true });
    ends.set(`${path.at(-1)}`, { at: path.at(-1), away: outward, enters: false });
  }
  const angle = ({ at: [x, y] }) => Math.atan2(y, x);
  return [...ends.values()].sort((a, b) => angle(a) - angle(b));
}

// Where two lanes would meet if both ran on into the junction, so that the kerb curves towards it.
function cornerOf(a, b) {
  const across = dot(a.away, rightOf(b.away));
  const metres = dot(stepped(b.at, a.at, -1), rightOf(b.away)) / across;
  return Math.abs(across) > 0.5 && metres < 0 ? stepped(a.at, a.away, metres) : a.at;
}

// Between lanes that lie side by side: where the line begins, its direction, and if it is broken.
function laneLines(ends) {
  return ends.flatMap((a) =>
    ends.flatMap((b) => {
      const apart = stepped(b.at, a.at, -1);
      const aside = dot(apart, rightOf(a.away));
      if (dot(a.away, b.away) < 0.99 || aside < 2 || aside > 5) return [];
      const from = stepped(a.at, a.away, Math.max(dot(apart, a.away), 0));
      return [[stepped(from, rightOf(a.away), aside / 2), a.away, a.enters === b.enters]];
    }),
  );
}

function roadName(ways) {
  const [lanes, approaches] = ["label", "approach"].map((key) => [
    ...new Set(ways.map((it) => it[key])),
  ]);
  return (ways.some((it) => it.head) ? approaches : lanes).join(", ");
}

class Roads {
  constructor(junction) {
    this.junction = junction;
    this.side = junction.keeps_left ? -1 : 1;
    const all = junction.ways.map(measured);
    this.byMovement = Map.groupBy(all, (way) => way.movement);
    this.oneResource = this.byMovement.size < all.length;
    this.ways = all.filter((way) => !way.crossing);
    this.crossings = all.filter((way) => way.crossing);
    this.entries = [...Map.groupBy(this.ways, (way) => way.queue).values()];
    for (const way of this.ways) way.inner = !junction.schematic && isWaitingLane(way, this.ways);
    const roads = roadsOf(this.ways, this.side).filter((road) => road.some((way) => !way.inner));
    this.roads = this.oneResource ? [this.ways] : roads;
    this.ends = endsOf(this.ways.filter((way) => !way.inner));
    this.lines = this.oneResource ? [] : laneLines(this.ends);
  }

  // Clears the canvas, and draws this far down each road. Returns the scene, for more to be drawn.
  draw(canvas, reach) {
    const { pen, width, height } = blank(canvas);
    const scale = Math.min(width, height) / 2 / (this.junction.radius_m + reach);
    const screen = ([x, y]) => [width / 2 + x * scale, height / 2 - y * scale];
    const inSight = ([x, y], edge) => x > edge && y > edge && x < width - edge && y < height - edge;
    const scene = { pen, scale, screen, inSight, width, height, taken: [] };
    pen.fillStyle = colours.band;
    pen.fillRect(0, 0, width, height);
    pen.lineJoin = "round";
    const far = (way) => along(way, way.inner ? 0 : -FAR_M);
    const whole = (way) => [far(way), ...way.path, along(way, way.length + FAR_M)];
    for (const way of this.ways) line(pen, whole(way).map(screen), colours.road, LANE_M * scale);
    pen.beginPath();
    if (this.oneResource) {
      pen.arc(...screen([0, 0]), this.junction.radius_m * scale, 0, 2 * Math.PI);
    } else {
      this.ends.forEach((end, index) => {
        const next = this.ends[(index + 1) % this.ends.length];
        pen.lineTo(...screen(end.at));
        pen.quadraticCurveTo(...screen(cornerOf(end, next)), ...screen(next.at));
      });
    }
    pen.fillStyle = colours.shared;
    pen.fill();
    for (const way of this.ways) line(pen, way.path.map(screen), colours.shared, LANE_M * scale);
    this.drawMarkings(scene);
    return scene;
  }

  drawMarkings(scene) {
    const { pen, scale, screen } = scene;
    for (const [from, away, broken] of this.lines) {
      const dash = broken ? [2 * scale, 2 * scale] : [];
      line(
        pen,
        [from, stepped(from, away, FAR_M)].map(screen),
        colours.paint,
        broken ? 1 : 2,
        dash,
      );
    }
    for (const way of this.crossings) this.drawZebra(scene, way, colours.paint);
    for (const ways of this.entries) {
      const [way] = ways;
      const across = [-1, 1].map((to) =>
        stepped(way.path[0], rightOf(way.inward), (to * LANE_M) / 2.2),
      );
      line(pen, across.map(screen), colours.muted, 2);
      for (const turn of new Set(ways.map((it) => it.turn))) {
        const at = screen(along(way, -5));
        this.drawArrow(pen, at, way, turn, 1.5 * scale, colours.paint);
      }
    }
  }

  drawZebra({ pen, scale, screen }, way, colour) {
    const stripe = (way.length / (2 * Math.round(way.length / 1.4) + 1)) * scale;
    line(pen, way.path.map(screen), colour, CROSSING_M * scale, [stripe, stripe]);
  }

  drawArrow(pen, at, way, turn, size, colour) {
    const shape = ARROWS[turn];
    const mirror = turn === "back" ? this.side : 1;
    const points = [];
    for (let i = 0; i < shape.length; i += 2)
      points.push([shape[i] * size * mirror, shape[i + 1] * size]);
    const [before, tip] = points.slice(-2);
    const heading = Math.atan2(tip[1] - before[1], tip[0] - before[0]);
    const barb = (by) =>
      stepped(tip, [Math.cos(heading + by), Math.sin(heading + by)], -Math.max(size * 0.38, 3));
    pen.save();
    pen.translate(...at);
    pen.rotate(headingOf(way.inward) + Math.PI / 2);
    for (const stroke of [points, [barb(-0.65), tip, barb(0.65)]]) {
      line(pen, stroke, colour, clamp(size / 6, 1, 2));
    }
    pen.restore();
  }

  // Where a way leaves the picture.
  edge({ screen, inSight }, way) {
    let metres = 0;
    while (metres > -FAR_M && inSight(screen(along(way, metres - 1)), 10)) metres--;
    return screen(along(way, metres));
  }

  // The middle of a free box of this size on the kerb side of a point of an approach, a step further
  // out if something is in the way. With no room there is none.
  room(scene, [wide, high], [x, y], { inward: [dx, dy], kerb }, steps) {
    const near =
      (kerb + LANE_M / 2) * scene.scale + 2 + (Math.abs(dy) * wide + Math.abs(dx) * high) / 2;
    const middles = steps.map((step) => stepped([x, y], [dy, dx], this.side * (near + step)));
    return freeSpot(scene, [wide, high], middles);
  }

  label(scene, text, at, way, colour, steps) {
    const middle = this.room(scene, [scene.pen.measureText(text).width + 6, 13], at, way, steps);
    if (middle) write(scene.pen, text, ...middle, colour, "center");
  }
}

// Takes the first of `middles` at which a box of this size meets no other.
function freeSpot({ width, height, taken }, [wide, high], middles) {
  for (const middle of middles) {
    const x = clamp(middle[0], wide / 2, width - wide / 2);
    const y = clamp(middle[1], high / 2 + 2, height - high / 2 - 2);
    const [left, top, right, bottom] = [x - wide / 2, y - high / 2, x + wide / 2, y + high / 2];
    if (taken.some((t) => left < t[2] && t[0] < right && top < t[3] && t[1] < bottom)) continue;
    taken.push([left, top, right, bottom]);
    return [x, y];
  }
  return null;
}
