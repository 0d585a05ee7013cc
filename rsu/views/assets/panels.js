// The parts of the live page that are text.

// By the unit's state: a tone, a sign that does not need colour, and words.
const HEALTH = {
  online: ["good", "●", "Unit online"],
  recorded: ["", "◷", "Playback"],
  unheard: ["warn", "○", "No unit heard"],
  stale: ["warn", "▲", "Unit silent"],
  offline: ["bad", "■", "Unit offline"],
  no_broker: ["bad", "■", "Broker lost"],
  no_server: ["bad", "■", "Disconnected"],
};
const BY_LAMP = {
  rider: "connected, goes on green",
  unconnected: "unconnected, goes on green",
  pedestrian: "on foot, goes on walk",
};
const MOST_BUTTONS = 6;
const MOST_MEMBERS = 12;

const shownAs = new Map();

// Rebuilds a node's children only when what they show has changed.
function refill(id, content, build) {
  const key = JSON.stringify(content);
  if (shownAs.get(id) === key) return;
  shownAs.set(id, key);
  byId(id).replaceChildren(...build(content));
}

function showHealth(state, frame) {
  const place = frame?.place;
  const [tone, sign, words] = HEALTH[state];
  byId("health").className = tone;
  setText(byId("health"), `${sign} ${words}`);
  const since = place?.heard_ms == null ? "" : ` since ${clockText(place.heard_ms)}`;
  const stale = {
    stale: `The unit has not been heard${since}. Reports get no answer; slots already granted stand.`,
    offline: "The unit is offline. Reports get no answer; slots already granted stand.",
    no_broker: "The broker cannot be reached, so this picture is out of date. Trying again.",
    no_server: "rsu watch does not answer, so this picture is out of date. Trying again.",
  }[state];
  const fault = frame?.violation ? `Safety violation. ${frame.violation}` : undefined;
  byId("board").classList.toggle("stale", stale !== undefined);
  byId("alarm").hidden = !(stale || fault);
  byId("alarm").className = `card ${fault ? "bad" : tone}`;
  setText(byId("alarm"), [stale, fault].filter(Boolean).join(" "));
}

function showPlaces(places, chosen, onChoose) {
  const nav = byId("places");
  const many = places.length > MOST_BUTTONS;
  refill("places", places.length > 1 ? places.map((place) => place.name) : [], (names) => {
    if (many) {
      const list = element("select", "", ...names.map((name) => new Option("", name)));
      list.ariaLabel = "Intersection";
      list.onchange = () => onChoose(list.value);
      return [list];
    }
    return names.map((name) =>
      Object.assign(element("button"), { type: "button", onclick: () => onChoose(name) }),
    );
  });
  nav.querySelectorAll("button, option").forEach((node, index) => {
    const { name, label, health, unsafe, shut } = places[index];
    const words = unsafe ? "unsafe" : ({ stale: "silent", offline: "offline" }[health] ?? shut);
    setText(node, words ? `${label} (${words})` : label);
    if (!many) node.ariaPressed = name === chosen;
    else if (name === chosen && document.activeElement !== nav.firstChild) node.selected = true;
  });
}

function showClosures({ marks }) {
  const names = (kind) => marks.filter((mark) => mark.kind === kind).map((mark) => mark.name);
  const [blocked, closed] = [names("blocked"), names("closed")];
  const sentences = [
    blocked.length && `The junction is blocked by ${blocked.join(", ")}.`,
    closed.length && `Closed: ${closed.join(", ")}.`,
  ];
  byId("closures").hidden = !sentences.some(Boolean);
  setText(byId("closures"), sentences.filter(Boolean).join(" "));
}

function showFigures({ place, verdict, doubts, violations, judged, unjudged, skipped }) {
  for (const name of ["waiting", "holding", "grants", "revisions", "rejections"]) {
    setText(byId(name), count(place[name]));
  }
  const [tone, figure, label] = {
    safe: judged ? ["good", "✓ 0", "violations: safe"] : ["", "–", "none judged"],
    unsafe: ["bad", `✕ ${count(violations)}`, `violation${violations === 1 ? "" : "s"}: unsafe`],
    incomplete: ["warn", "? 0", "violations: incomplete"],
  }[verdict];
  byId("safety").className = `card ${tone}`;
  setText(byId("violations"), figure);
  setText(byId("violations-label"), label);
  setText(byId("place"), place.label);
  setText(byId("rules"), place.rules);
  const missing = [
    place.left_out && `The nearest vehicles are drawn, and ${count(place.left_out)} more are not.`,
    verdict === "incomplete" && `The verdict is incomplete, since ${doubts.join(" and ")}.`,
    unjudged &&
      `Grants not judged for safety, for want of their report or layout: ${count(unjudged)}.`,
    skipped && `${count(skipped)} messages were beyond this page's limits.`,
  ].filter(Boolean);
  byId("left-out").hidden = !missing.length;
  setText(byId("left-out"), missing.join(" "));
}

function memberChip({ name, strategic, lied, revisions, deviation_ms }, waiting) {
  const sign = strategic ? element("span", "sign", lied ? "◆ lied" : "◆") : null;
  const times = revisions ? element("span", "muted", `↻${revisions}`) : null;
  const moved = deviation_ms == null ? null : element("span", "", seconds(deviation_ms, true));
  const kind = `member${waiting ? " waiting" : ""}${strategic ? " strategic" : ""}`;
  const chip = element("span", kind, element("bdi", "", name), sign, times, moved);
  chip.title = revisions ? `${name} revised its report ${revisions} time(s)` : name;
  return chip;
}

function showBills({ bills }) {
  const credits = (amount) => amount.toFixed(2).replace("-", "−");
  refill("bills", bills, () =>
    bills.toReversed().map((it) => {
      const head = Object.assign(element("th", "", memberChip(it, false)), { scope: "row" });
      const cells = [`${it.cut ? "cut at " : ""}${credits(it.bill)}`, credits(it.dividend)];
      return element("tr", "", head, ...cells.map((c) => element("td", "", c)));
    }),
  );
}

function roundRow(when, title, members, size, waiting) {
  const chips = members.map((member) => memberChip(member, waiting));
  const rest = size - members.length;
  if (rest > 0) chips.push(element("span", "muted", `and ${count(rest)} more`));
  const cells = [when, element("b", "", title), element("span", "members", ...chips)];
  return element("li", "", ...cells);
}

function showRounds(place) {
  const waiting = (lights) =>
    place.vehicles
      .filter((vehicle) => vehicle.waiting && vehicle.lights === lights)
      .sort((a, b) => (lights ? a.arrival - b.arrival : 0))
      .map(({ name, strategic, lied, revisions }) => ({ name, strategic, lied, revisions }));
  const [open, held] = [waiting(false).slice(0, MOST_MEMBERS), waiting(true)];
  refill("rounds", [open, held, place.waiting, place.rounds, place.refusals], () => {
    const time = (ms) => element("span", "muted", clockText(ms));
    const rows = [
      ...place.rounds.map(({ at_ms, number, members, size }) => [
        at_ms,
        roundRow(time(at_ms), `Round ${count(number)}`, members, size, false),
      ]),
      ...place.refusals.map(({ at_ms, name, reason, detail }) => {
        const title = reason === "revoked" ? "× Revoked" : "× Rejected";
        const why = element(
          "span",
          "",
          element("bdi", "", name),
          `: ${reason}`,
          detail && ` (${detail})`,
        );
        return [at_ms, element("li", "refusal", time(at_ms), element("b", "", title), why)];
      }),
    ];
    const items = rows.sort((a, b) => b[0] - a[0]).map(([, row]) => row);
    if (held.length) {
      const first = held.slice(0, MOST_MEMBERS);
      items.unshift(roundRow(element("span"), "At the lights", first, held.length, true));
    }
    if (open.length) {
      const size = place.waiting - held.length;
      items.unshift(roundRow(element("span", "countdown"), "Next round", open, size, true));
    }
    return items.length ? items : [element("li", "nothing", "No vehicle has reported yet.")];
  });
}

function showCountdown(place, now) {
  const node = document.querySelector(".countdown");
  if (!node) return;
  const left = place.closes_ms === null ? null : place.closes_ms - now;
  setText(node, left === null || left < -1000 ? "no answer" : `in ${seconds(Math.max(left, 0))}`);
}

function stateOf(vehicle) {
  if (vehicle.kind !== "slot") return BY_LAMP[vehicle.kind];
  if (vehicle.waiting) return vehicle.lights ? "waiting for the lights" : "waiting";
  if (vehicle.blocks) return "blocks the junction";
  if (vehicle.start === null) return `rejected: ${vehicle.reason}`;
  return vehicle.hold ? `granted, held for ${seconds(vehicle.hold)}` : "granted";
}

function conductOf({ strategic, lied }) {
  return lied ? ", lied" : strategic ? ", strategic" : "";
}

function showVehicles(place) {
  const time = (ms) => (ms === null ? "–" : clockText(ms, true));
  const rows = place.everybody
    .filter((vehicle) => vehicle.waiting || (vehicle.end ?? vehicle.desired) >= place.now_ms)
    .slice(0, 50)
    .map((v) => {
      const state = stateOf(v) + conductOf(v);
      return [v.name, v.movement, state, time(v.desired), time(v.start), `${v.revisions}`];
    });
  refill("vehicles", rows, () =>
    rows.map(([name, ...cells]) => {
      const head = Object.assign(element("th", "", name), { scope: "row" });
      return element("tr", "", head, ...cells.map((cell) => element("td", "", cell)));
    }),
  );
}

function describe(vehicle) {
  if (vehicle.kind === "pressed") return [vehicle.lane, "somebody waits to walk"];
  if (vehicle.kind === "detected") return [vehicle.lane, "seen by a detector, with no slot"];
  const { name, movement, desired, start, first, revisions, truth } = vehicle;
  const off = start === null || desired === null ? "" : ` (${seconds(start - desired, true)})`;
  return [
    name,
    `${movement}, ${stateOf(vehicle)}${conductOf(vehicle)}`,
    desired !== null && `desired ${clockText(desired, true)}`,
    start !== null &&
      `${vehicle.kind === "slot" ? "slot" : "crosses"} ${clockText(start, true)}${off}`,
    truth &&
      `truly desires ${clockText(truth[1], true)}, and can from ${clockText(truth[0], true)}`,
    revisions && first !== null && `revised ${revisions}×, first from ${clockText(first, true)}`,
  ].filter(Boolean);
}
