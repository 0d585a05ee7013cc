// The live page: it asks for a frame several times a second, and moves the picture on in between.

const ASK_EVERY_MS = 150;
const PATIENCE_MS = 5000;
const PAST_MS = 6000;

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
  for (const vehicle of place.vehicles) vehicle.marked = vehicle.revisions > 0;
  showFigures(frame);
  showRounds(place);
  if (byId("listing").open) showVehicles(place);
  drawnFor = null;
}

// Every movement has its row while they fit, and else only those with vehicles.
function rowsOf(place) {
  const used = new Set(place.vehicles.map((vehicle) => vehicle.movement));
  const { lanes } = junction.junction;
  const known = new Set(lanes.map(([movement]) => movement));
  const room = byId("slots").clientHeight / colours.scale / 12;
  const rows = lanes.filter(([movement]) => lanes.length <= room || used.has(movement));
  return used.has("unknown") && !known.has("unknown") ? [...rows, ["unknown", null]] : rows;
}

function draw() {
  if (!frame?.place || !junction) return;
  const { place } = frame;
  const now = unitNow();
  if (now === drawnFor) return;
  drawnFor = now;
  setText(byId("clock"), clockText(now, true) + (isDate(now) ? " UTC" : ""));
  showCountdown(place, now);
  const { vehicles } = place;
  spots.junction = junction.draw({ now, vehicles, queued: new Map(place.queued), chosen });
  const ahead = byId("slots").clientWidth < 500 ? 20_000 : 26_000;
  const ticks = (most) =>
    timeTicks(-PAST_MS + 1, ahead - 1000, most).map(([ms]) => [
      now + ms,
      ms === 0 ? "now" : seconds(ms, true).replace(".0", ""),
    ]);
  spots.slots = drawTimeline(byId("slots"), {
    lanes: rowsOf(place),
    from: now - PAST_MS,
    to: now + ahead,
    now,
    ticks,
    vehicles,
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
