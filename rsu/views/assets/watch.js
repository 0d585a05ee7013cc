// The live page: it asks for a frame several times a second, and moves the picture on in between.

const ASK_EVERY_MS = 150;
const PATIENCE_MS = 5000;
const LEAST_ROW_HEIGHT = 17;
const PAST_MS = 4000;
const REACHES_MS = [21_000, 42_000, 84_000];

const recording = JSON.parse(byId("data").textContent);
const player = recording && new Player(recording, () => hurry());
const stillness = matchMedia("(prefers-reduced-motion: reduce)");

let wanted = wishes.get("intersection");
let frame = null;
let frameCame = 0;
let frozen = false;
let junction = null;
let chosen = null;
let drawnFor = null;
let tracks = new Map();
let reach = REACHES_MS[0];
let hurry = () => {};
const spots = { junction: [], slots: [] };

// The unit's time, which may differ from this machine's.
function unitNow() {
  if (frozen) return frame.place.now_ms;
  if (player) return player.now + frame.place.now_ms - frame.now_ms;
  return frame.place.now_ms + (stillness.matches ? 0 : performance.now() - frameCame);
}

function choose(name) {
  wanted = name;
  remember("intersection", name);
  hurry();
}

function nextQuery() {
  const query = new URLSearchParams();
  if (wanted !== null) query.set("intersection", wanted);
  if (player) query.set("at", Math.round(player.now));
  if (junction) query.set("junction", junction.key);
  return `${query}`;
}

async function follow() {
  let answered = null;
  for (;;) {
    const query = nextQuery();
    if (!document.hidden && (!player || frozen || query !== answered)) {
      const fresh = await fetch(`frame?${query}`, { signal: AbortSignal.timeout(PATIENCE_MS) })
        .then((response) => (response.ok ? response.json() : null))
        .catch(() => null);
      answered = query;
      if (fresh) take(fresh);
      else showHealth("no_server", frame);
      frozen = !fresh;
    }
    if (player && !player.playing && !frozen && nextQuery() !== query) continue;
    await new Promise((resolve) => {
      hurry = resolve;
      setTimeout(resolve, frozen ? 1000 : ASK_EVERY_MS);
    });
  }
}

function take(fresh) {
  [frame, frameCame] = [fresh, performance.now()];
  const { place, places, connected } = frame;
  byId("empty").hidden = place !== null;
  byId("board").hidden = byId("listing").hidden = place === null;
  showHealth(connected ? (place?.health ?? "unheard") : "no_broker", frame);
  showPlaces(places, place?.name, choose);
  if (place === null) return;
  wanted ??= place.name;
  if (place.junction) {
    junction = new JunctionView(byId("junction"), place.junction);
    junction.key = place.junction_key;
    const drawn = place.junction.schematic ? "A schematic. " : "";
    setText(byId("drawing"), `${drawn}Positions are inferred from times.`);
  }
  for (const vehicle of place.vehicles) {
    vehicle.kind = "slot";
    vehicle.marked = vehicle.strategic;
    vehicle.first = vehicle.asked;
    if (vehicle.strategic) vehicle.asked = vehicle.truth?.[1] ?? null;
  }
  const blanks = { waiting: false, asked: null, hold: 0, revisions: 0 };
  place.everybody = [...place.vehicles, ...place.users.map((user) => ({ ...blanks, ...user }))];
  place.lights = new Lights(place.lights);
  const lit = place.lights.layers.lit.size + place.lights.layers.held.size + place.users.length;
  byId("board").classList.toggle("lit", lit + place.detected.length > 0);
  byId("board").classList.toggle("known", frame.knows_truth);
  if (place.bills.length) byId("board").classList.add("billed");
  for (const mark of place.marks) mark.to ??= Infinity;
  showFigures(frame);
  showClosures(place);
  showRounds(place);
  showBills(place);
  if (byId("listing").open) showVehicles(place);
  drawnFor = null;
}

// A row for each movement if they fit, else for each lane, and at worst only for lanes in use.
function rowsOf(vehicles, marks, lights, now) {
  const room = byId("slots").clientHeight / colours.scale / LEAST_ROW_HEIGHT;
  const { lanes } = junction.junction;
  const byLane = lanes.length > room;
  const names = new Map(lanes.map(([movement, lane]) => [movement, (byLane && lane) || movement]));
  const drawn = [...vehicles, ...marks];
  for (const it of drawn) it.row = names.get(it.movement) ?? it.movement;
  const used = new Set(drawn.map((it) => it.row));
  const rows = new Map(lanes.map(([movement, ...rest]) => [names.get(movement), rest]));
  for (const name of used) if (!rows.has(name)) rows.set(name, [null]);
  const isLit = (head) => lights.between("held", head, now - PAST_MS, Infinity).length > 0;
  return [...rows]
    .filter(([name, [, head]]) => rows.size <= 1.4 * room || used.has(name) || isLit(head))
    .map(([name, rest]) => [name, ...rest]);
}

// How far ahead the timeline looks: far enough for most vehicles, in few and steady steps.
function reachOf(place) {
  const times = place.everybody
    .map((v) => (v.start ?? v.desired) - place.now_ms)
    .sort((a, b) => a - b);
  const far = times[Math.floor(times.length * 0.8)] ?? 0;
  const fitting = REACHES_MS.find((ms) => ms >= far) ?? REACHES_MS.at(-1);
  if (fitting > reach || far < reach / 3) reach = fitting;
  return reach;
}

function draw() {
  if (!frame?.place || !junction) return;
  const { place } = frame;
  const now = unitNow();
  if (now === drawnFor) return;
  drawnFor = now;
  // A simulation has the clock of its input.
  const zone = isDate(now) && place.health !== "recorded" ? " UTC" : "";
  setText(byId("clock"), clockText(now, true) + zone);
  showCountdown(place, now);
  const { everybody: vehicles, detected, marks, lights } = place;
  const queued = new Map(place.queued);
  spots.junction = junction.draw({ now, vehicles, detected, queued, marks, lights, chosen });
  setText(byId("lamps"), lights.sentence(junction.junction.lanes, now));
  const lanes = rowsOf(vehicles, marks, lights, now);
  stack(vehicles, tracks);
  tracks = new Map(vehicles.map(({ name, track }) => [name, track]));
  const ahead = reachOf(place);
  const ticks = (most) =>
    timeTicks(-PAST_MS + 1, ahead - 1000, most).map(([ms]) => [
      now + ms,
      ms === 0 ? "now" : seconds(ms, true).replace(".0", ""),
    ]);
  spots.slots = drawTimeline(byId("slots"), {
    lanes,
    lights,
    from: now - PAST_MS,
    to: now + ahead,
    now,
    ticks,
    vehicles,
    marks,
    chosen: vehicles.find((vehicle) => vehicle.name === chosen),
  }).spots;
}

function redraw() {
  drawnFor = null;
  draw();
}

function animate() {
  requestAnimationFrame(animate);
  player?.show();
  draw();
}

for (const name of ["junction", "slots"]) {
  const canvas = byId(name);
  const point = (event, vehicle) => {
    chosen = vehicle?.name ?? null;
    showTip(event, vehicle && describe(vehicle));
    redraw();
  };
  keepDrawn(canvas, redraw);
  canvas.onpointermove = canvas.onpointerdown = (event) =>
    point(event, nearest(spots[name], ...pointerOn(canvas, event)));
  canvas.onpointerleave = (event) => point(event, null);
}
byId("listing").ontoggle = () => frame?.place && showVehicles(frame.place);
follow();
animate();
