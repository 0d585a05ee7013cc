// The report's timeline: the whole run as a scatter of deviations, and one stretch of it in full.

const LEAST_SPAN_MS = 5000;
const OVERVIEW_LEFT = 72;
const TRACK_HEIGHT = 13;
const MOST_TRACKS = 4;
const MOST_EXTRA_HEIGHT = 280;

// In the order of their desired times.
function vehiclesOf({ trips, lanes }) {
  const [names, rows, steps, deviations, lengths, asks, groups, revisions, reasons, holds] = trips;
  let desired = 0;
  return names.map((name, i) => {
    desired += steps[i];
    const start = deviations[i] === null ? null : desired + deviations[i];
    const [strategy, marked, kind] = run.groups[groups[i]];
    const [movement] = lanes[rows[i]];
    return {
      name,
      kind,
      movement,
      row: movement,
      arrival: i,
      desired,
      start,
      end: start === null ? null : start + lengths[i],
      asked: asks[i] === 0 ? null : desired + asks[i],
      strategy,
      marked,
      revisions: revisions[i],
      reason: run.reasons[reasons[i]],
      hold: holds[i],
      waiting: false,
      track: 0,
      tracks: 1,
    };
  });
}

function lightsOf({ lights }) {
  const spansOf = (steps) => {
    let ms = 0;
    const times = steps.map((step) => (ms += step));
    return Array.from({ length: times.length / 3 }, (_, i) => times.slice(3 * i, 3 * i + 3));
  };
  return new Lights(lights.map(([layer, head, steps]) => [layer, head, spansOf(steps)]));
}

function describe(vehicle) {
  const { name, kind, row, strategy, desired, start, asked, revisions, reason, hold } = vehicle;
  const went = { slot: "slot", pedestrian: "walked at" }[kind] ?? "crossed on green at";
  return [
    name,
    vehicle.blocks ? "blocks the junction" : `${row}, ${strategy}`,
    desired !== null &&
      `${isConnected(vehicle) ? "desired" : "came at"} ${clockText(desired, true)}`,
    asked != null && `reported ${clockText(asked, true)}`,
    start === null
      ? reason && `${isConnected(vehicle) ? "no slot" : "did not cross"}: ${reason}`
      : `${went} ${clockText(start, true)} (${seconds(start - desired, true)})`,
    hold > 0 && `held for ${seconds(hold)}`,
    revisions > 0 && `revised ${revisions}×`,
  ].filter(Boolean);
}

class Explorer {
  constructor() {
    this.detail = byId("detail");
    this.overview = byId("overview");
    this.scatter = document.createElement("canvas");
    this.replay = new Replay(this);
    this.open(0);
    keepDrawn(this.overview, () => {
      this.drawScatter();
      this.draw();
    });
    this.listen();
  }

  open(index) {
    this.index = index;
    this.place = run.places[index];
    this.vehicles = vehiclesOf(this.place);
    this.lights = lightsOf(this.place);
    this.replay.open(run.junctions[this.place.junction] ?? null);
    this.marks = this.place.marks.map(([kind, row, name, from, to]) => ({
      kind,
      row: this.place.lanes[row][0],
      movement: this.place.lanes[row][0],
      name,
      from,
      to: to ?? Infinity,
    }));
    this.first =
      this.vehicles.reduce((ms, v) => Math.min(ms, v.start ?? ms, v.desired), Infinity) - 2000;
    this.last =
      this.vehicles.reduce((ms, v) => Math.max(ms, v.end ?? ms, v.desired), -Infinity) + 2000;
    this.last = Math.max(this.last, this.first + LEAST_SPAN_MS);
    this.chosen = null;
    const rows = this.place.lanes.length;
    const deepest = stack(this.vehicles);
    const further = this.place.lanes.map(
      ([row]) => Math.min(deepest.get(row) ?? 1, MOST_TRACKS) - 1,
    );
    const all = further.reduce((sum, tracks) => sum + tracks, 0);
    const track = Math.min(TRACK_HEIGHT, MOST_EXTRA_HEIGHT / Math.max(all, 1));
    this.extras = further.map((tracks) => tracks * track);
    const height = rows * clamp(380 / rows, 20, rows === 1 ? 330 : 130) + all * track;
    this.detail.parentElement.style.height = `${height + AXIS_HEIGHT}px`;
    // Under overload, the stretch must be long enough to hold both ends of most lines.
    const offs = Float64Array.from(this.vehicles, (v) =>
      Math.abs((v.start ?? v.desired) - v.desired),
    );
    const least = Math.max(20_000, 4 * offs.sort()[offs.length >> 1]);
    this.span = Math.min(this.last - this.first, Math.max(least, this.detail.clientWidth * 45));
    this.from = clamp(this.busiest() - this.span / 20, this.first, this.last - this.span);
  }

  // Where the stretch with the most vehicles begins.
  busiest() {
    let [best, most, behind] = [this.first, 0, 0];
    this.vehicles.forEach(({ desired }, index) => {
      while (desired - this.vehicles[behind].desired > this.span * 0.75) behind++;
      if (index - behind + 1 > most)
        [best, most] = [this.vehicles[behind].desired, index - behind + 1];
    });
    return best;
  }

  switchTo(index) {
    byId("place").value = index;
    this.open(index);
    this.drawScatter();
    this.draw();
  }

  move(from, span = this.span) {
    this.span = clamp(span, LEAST_SPAN_MS, this.last - this.first);
    this.from = clamp(from, this.first, this.last - this.span);
    this.draw();
  }

  zoom(factor, share = 0.5) {
    const span = clamp(this.span * factor, LEAST_SPAN_MS, this.last - this.first);
    this.move(this.from + (this.span - span) * share, span);
  }

  // The junction is shown at the moment `at`, or else as the vehicle enters it.
  choose(vehicle, at = vehicle.start ?? vehicle.desired) {
    if (vehicle.blocks) return;
    this.replay.now = at;
    this.chosen = vehicle;
    setText(byId("chosen"), describe(vehicle).join(" · "));
    const times = [
      vehicle.desired,
      vehicle.start ?? vehicle.desired,
      vehicle.end ?? vehicle.desired,
    ];
    const [from, to] = [Math.min(...times), Math.max(...times)];
    if (from >= this.from && to <= this.from + this.span) return this.draw();
    const span = Math.max(this.span, (to - from) * 1.3);
    this.move((from + to - span) / 2, span);
  }

  step(by) {
    const at = this.vehicles.indexOf(this.chosen);
    const next = at < 0 ? this.vehicles.findIndex((v) => v.desired >= this.from) : at + by;
    this.choose(this.vehicles[clamp(next, 0, this.vehicles.length - 1)]);
  }

  // An exact name wins over a part of one, and the `first` intersection over the others.
  find(text, first = this.index) {
    const order = [first, ...run.places.keys()];
    const lower = text.toLowerCase();
    for (const fits of [(name) => name === text, (name) => name.toLowerCase().includes(lower)]) {
      const index = order.find((i) => run.places[i].trips[0].some(fits));
      if (index === undefined) continue;
      if (index !== this.index) this.switchTo(index);
      return this.choose(this.vehicles.find(({ name }) => fits(name)));
    }
    setText(byId("chosen"), `No vehicle's name holds “${text}”.`);
  }

  overviewX(ms, width) {
    return OVERVIEW_LEFT + ((ms - this.first) / (this.last - this.first)) * (width - OVERVIEW_LEFT);
  }

  // Drawn once and kept, since it has a mark for every vehicle.
  drawScatter() {
    const { pen, width, height } = blank(this.overview);
    const x = (ms) => this.overviewX(ms, width);
    const offs = this.vehicles.filter((v) => v.start !== null).map((v) => v.start - v.desired);
    const low = offs.reduce((a, b) => Math.min(a, b), 0);
    const high = offs.reduce((a, b) => Math.max(a, b), 1000);
    const bottom = height - AXIS_HEIGHT;
    const y = (ms) => 8 + ((high - ms) / (high - low)) * (bottom - 16);
    pen.fillStyle = colours.band;
    pen.fillRect(OVERVIEW_LEFT, 0, width, bottom);
    pen.fillStyle = colours.badWash;
    for (const { kind, from, to } of this.marks) {
      const [left, right] = [from, to].map((ms) => x(clamp(ms, this.first, this.last)));
      if (kind === "closed") pen.fillRect(left, 0, right - left, bottom);
    }
    const ticks = timeTicks(this.first, this.last, (width - OVERVIEW_LEFT) / 90);
    timeAxis(pen, ticks, x, width, bottom, colours);
    line(
      pen,
      [
        [OVERVIEW_LEFT, y(0)],
        [width, y(0)],
      ],
      colours.muted,
    );
    for (const ms of [0, low, high].filter((ms) => ms === 0 || Math.abs(y(ms) - y(0)) > 13)) {
      const label = ms === 0 ? "on time" : seconds(ms, true);
      write(pen, label, OVERVIEW_LEFT - 5, y(ms), colours.muted, "right");
    }
    const crowded = this.vehicles.length > 1000;
    const drawn = new Set();
    pen.globalAlpha = crowded ? 0.6 : 0.9;
    for (const vehicle of this.vehicles) {
      const { desired, start } = vehicle;
      const at = [Math.round(x(desired)), start === null ? 6 : Math.round(y(start - desired))];
      const key = `${at} ${start === null || inkOf(vehicle)}`;
      if (drawn.has(key)) continue;
      drawn.add(key);
      if (start === null) {
        drawCross(pen, ...at, 3);
      } else {
        traceMark(pen, ...at, crowded ? 1.3 : 2.6, vehicle);
        pen.fillStyle = inkOf(vehicle);
        pen.fill();
      }
    }
    Object.assign(this.scatter, { width: this.overview.width, height: this.overview.height });
    if (this.scatter.width) this.scatter.getContext("2d").drawImage(this.overview, 0, 0);
  }

  draw(pointed = null) {
    const [from, to] = [this.from, this.from + this.span];
    const inSight = (first, last) => first !== null && first < to && last > from;
    const vehicles = this.vehicles.filter(
      (v) => inSight(v.desired, v.desired) || inSight(v.start, v.end),
    );
    const ticks = (most) => timeTicks(from, to, most);
    const chosen = pointed ?? this.chosen;
    this.drawn = drawTimeline(this.detail, {
      lanes: this.place.lanes,
      extras: this.extras,
      lights: this.lights,
      from,
      to,
      ticks,
      vehicles,
      marks: this.marks.filter((mark) => inSight(mark.from, mark.to)),
      chosen,
    });
    const who = this.place.lanes.some((row) => row[3]) ? "vehicles and people" : "vehicles";
    const share = `${count(vehicles.length)} of ${count(this.vehicles.length)} ${who}`;
    const [day, zone] = isDate(from) ? [`${dateText(from)} `, run.zone] : ["", ""];
    setText(byId("stretch"), `${day}${clockText(from)} to ${clockText(to)}${zone}, ${share}`);
    this.replay.draw();

    const { pen, width, height } = blank(this.overview);
    if (this.scatter.width) pen.drawImage(this.scatter, 0, 0, width, height);
    const [left, right] = [from, to].map((ms) => this.overviewX(ms, width));
    const wide = Math.max(right - left - 2, 5);
    pen.strokeStyle = colours.ink;
    pen.lineWidth = 2;
    pen.strokeRect(Math.min(left + 1, width - wide - 1), 1, wide, height - AXIS_HEIGHT - 2);
  }

  listen() {
    const { detail, overview } = this;
    const actions = {
      earlier: () => this.move(this.from - this.span / 4),
      later: () => this.move(this.from + this.span / 4),
      closer: () => this.zoom(0.5),
      wider: () => this.zoom(2),
      whole: () => this.zoom(Infinity),
    };
    for (const [id, action] of Object.entries(actions)) byId(id).onclick = action;
    const keys = {
      ArrowLeft: actions.earlier,
      ArrowRight: actions.later,
      "+": actions.closer,
      "=": actions.closer,
      "-": actions.wider,
      Home: () => this.move(-Infinity),
      End: () => this.move(Infinity),
      " ": () => this.replay.toggle(),
      ArrowDown: () => this.step(1),
      ArrowUp: () => this.step(-1),
    };
    detail.onkeydown = (event) => {
      if (!(event.key in keys) || event.ctrlKey || event.metaKey || event.altKey) return;
      event.preventDefault();
      keys[event.key]();
    };
    for (const link of document.querySelectorAll("a[data-vehicle]")) {
      const { vehicle, place } = link.dataset;
      link.onclick = () =>
        this.find(
          vehicle,
          Math.max(
            run.places.findIndex((p) => p.name === place),
            0,
          ),
        );
    }
    byId("place").onchange = (event) => this.switchTo(Number(event.target.value));
    byId("find").onkeydown = (event) => {
      if (event.key === "Enter" && event.target.value) this.find(event.target.value);
    };

    overview.onpointerdown = overview.onpointermove = (event) => {
      if (!event.buttons) return;
      overview.setPointerCapture(event.pointerId);
      const share =
        (pointerOn(overview, event)[0] - OVERVIEW_LEFT) / (overview.clientWidth - OVERVIEW_LEFT);
      this.move(this.first + share * (this.last - this.first) - this.span / 2);
    };
    const under = (event) => nearest(this.drawn.spots, ...pointerOn(detail, event));
    const shareAt = (event) => {
      const { left, width } = this.drawn;
      return clamp((pointerOn(detail, event)[0] - left) / (width - left), 0, 1);
    };
    let grip = null;
    detail.onpointerdown = (event) => {
      detail.setPointerCapture(event.pointerId);
      grip = { x: event.clientX, from: this.from };
    };
    detail.onpointermove = (event) => {
      const vehicle = grip ? null : under(event);
      showTip(event, vehicle && describe(vehicle));
      if (!grip) return this.draw(vehicle);
      this.move(
        grip.from - ((event.clientX - grip.x) / (this.drawn.width - this.drawn.left)) * this.span,
      );
    };
    detail.onpointerup = (event) => {
      if (grip && Math.abs(event.clientX - grip.x) < 4) {
        if (under(event)) this.choose(under(event));
        else this.replay.seek(this.from + shareAt(event) * this.span);
      }
      grip = null;
    };
    detail.onpointerleave = (event) => {
      grip = null;
      showTip(event, null);
      this.draw();
    };
    // A bare wheel is left to scroll the page.
    detail.onwheel = (event) => {
      if (!event.ctrlKey) return;
      event.preventDefault();
      this.zoom(Math.exp(clamp(event.deltaY, -40, 40) / 100), shareAt(event));
    };
  }
}
