// Beside the report's timeline: the junction at the moment that the timeline's cursor marks.

const COMING_MS = 15_000;
const GONE_MS = 3000;
const MOST_REPLAYED = 1500;

class Replay {
  constructor(explorer) {
    this.explorer = explorer;
    this.canvas = byId("junction");
    this.view = this.now = this.since = null;
    this.spots = [];
    byId("play").onclick = () => this.toggle();
    const under = (event) => nearest(this.spots, ...pointerOn(this.canvas, event));
    this.canvas.onpointermove = (event) => showTip(event, under(event) && describe(under(event)));
    this.canvas.onpointerleave = (event) => showTip(event, null);
    this.canvas.onclick = (event) => under(event) && explorer.choose(under(event), this.now);
    keepDrawn(this.canvas, () => this.draw());
  }

  // With no drawing, since the layout is not known, there is nothing to play.
  open(junction) {
    this.view = junction && new JunctionView(this.canvas, junction);
    this.now = null;
    byId("replay").hidden = byId("cursor").hidden = !junction;
  }

  toggle() {
    const { first, last } = this.explorer;
    this.since = this.since === null && this.view ? performance.now() : null;
    setText(byId("play"), this.since === null ? "Play" : "Pause");
    if (this.since !== null && this.now >= last) this.seek(first);
    cancelAnimationFrame(this.frame);
    this.advance();
  }

  advance() {
    if (this.since === null) return;
    const passed = Math.min(performance.now() - this.since, 250);
    this.since = performance.now();
    this.seek(this.now + passed * Number(byId("speed").value));
    if (this.now >= this.explorer.last) return this.toggle();
    this.frame = requestAnimationFrame(() => this.advance());
  }

  // The timeline turns its page to follow.
  seek(ms) {
    const { first, last, from, span } = this.explorer;
    this.now = clamp(ms, first, last);
    if (this.now < from || this.now > from + span) this.explorer.move(this.now - span / 10);
    else this.draw();
  }

  draw() {
    if (!this.view || !this.explorer.drawn) return;
    const { from, span, drawn, vehicles, marks, lights, chosen } = this.explorer;
    if (this.now === null || this.now < from || this.now > from + span) this.now = from + span / 2;
    const { now } = this;
    const near = vehicles.filter(
      (v) =>
        v.start !== null && Math.min(v.desired, v.start) < now + COMING_MS && v.end > now - GONE_MS,
    );
    const queued = new Map();
    for (const { kind, start, movement } of near) {
      if (kind === "slot" && start >= now) queued.set(movement, (queued.get(movement) ?? 0) + 1);
    }
    this.spots = this.view.draw({
      now,
      vehicles: near.slice(0, MOST_REPLAYED),
      queued,
      marks: marks.filter((mark) => mark.from <= now && now < mark.to),
      lights,
      chosen: chosen?.name,
    });
    const x = drawn.left + ((now - from) / span) * (drawn.width - drawn.left);
    byId("cursor").style.left = `${x * colours.scale}px`;
    setText(byId("clock"), clockText(now, true));
    setText(byId("lamps"), lights.sentence(this.view.junction.lanes, now));
  }
}
