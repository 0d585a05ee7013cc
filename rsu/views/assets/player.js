// The time in a log. Each viewer has their own, and the address keeps it while paused.

const SPEEDS = [0.25, 0.5, 1, 2, 5, 10, 30, 100];
const KEY_JUMPS_MS = { ArrowLeft: -5000, ArrowRight: 5000, PageDown: -60_000, PageUp: 60_000 };

const wishes = new URLSearchParams(location.hash.slice(1));

function remember(name, value) {
  if (value === null) wishes.delete(name);
  else wishes.set(name, value);
  history.replaceState(null, "", `#${wishes}`);
}

class Player {
  // `recording` is {first_ms, last_ms, traffic, violations_ms}. `onJump` is told of each seek.
  constructor(recording, onJump) {
    this.recording = recording;
    this.onJump = onJump;
    this.length = recording.last_ms - recording.first_ms;
    this.speed = 1;
    this.since = performance.now();
    const asked = parseFloat(wishes.get("at"));
    this.offset = Number.isFinite(asked) ? clamp(asked * 1000, 0, this.length) : 0;
    this.playing =
      !Number.isFinite(asked) && !matchMedia("(prefers-reduced-motion: reduce)").matches;

    byId("player").hidden = false;
    byId("seek").max = this.length;
    byId("speed").append(...SPEEDS.map((s) => new Option(`${s}×`, s, false, s === this.speed)));
    byId("play").onclick = () => this.toggle();
    byId("seek").oninput = (event) => this.seek(event.target.valueAsNumber);
    byId("seek").onchange = () => this.keep();
    byId("speed").onchange = (event) => {
      this.settle();
      this.speed = Number(event.target.value);
    };
    addEventListener("keydown", (event) => this.onKey(event));
    keepDrawn(byId("traffic"), () => this.drawTraffic());
  }

  get elapsed() {
    const played = this.playing ? (performance.now() - this.since) * this.speed : 0;
    return Math.min(this.offset + played, this.length);
  }

  get now() {
    return this.recording.first_ms + this.elapsed;
  }

  settle() {
    [this.offset, this.since] = [this.elapsed, performance.now()];
  }

  keep() {
    remember("at", this.playing ? null : this.offset / 1000);
  }

  seek(elapsed) {
    [this.offset, this.since] = [clamp(elapsed, 0, this.length), performance.now()];
    this.onJump();
  }

  toggle() {
    const again = !this.playing && this.elapsed === this.length;
    this.seek(again ? 0 : Math.round(this.elapsed));
    this.playing = !this.playing;
    this.keep();
  }

  onKey(event) {
    if (event.altKey || event.ctrlKey || event.metaKey) return;
    const free = event.target === document.body;
    const onTrack = event.target === byId("seek");
    const arrow = event.key.startsWith("Arrow") && !event.target.matches("select, .scroll");
    if (event.key === " " && (free || onTrack)) {
      this.toggle();
    } else if (event.key in KEY_JUMPS_MS && (onTrack || arrow)) {
      this.seek(Math.round(this.elapsed) + KEY_JUMPS_MS[event.key] / (event.shiftKey ? 10 : 1));
      this.keep();
    } else {
      return;
    }
    event.preventDefault();
  }

  // Brings the controls up to date.
  show() {
    const { elapsed, length } = this;
    if (this.playing && elapsed === length) {
      this.settle();
      this.playing = false;
    }
    setText(byId("play"), this.playing ? "Pause" : elapsed === length ? "Replay" : "Play");
    // A simulation's own times are short enough to show as they are.
    const origin = isDate(this.now) ? 0 : this.recording.first_ms;
    const position = `${clockText(origin + elapsed)} of ${clockText(origin + length)}`;
    setText(byId("position"), position);
    byId("seek").value = elapsed;
    byId("seek").ariaValueText = position;
  }

  drawTraffic() {
    const { pen, width, height } = blank(byId("traffic"));
    const { traffic, violations_ms, first_ms } = this.recording;
    const [most, step] = [Math.max(1, ...traffic), width / traffic.length];
    pen.fillStyle = colours.band;
    pen.fillRect(0, 0, width, height);
    pen.fillStyle = colours.blue;
    pen.globalAlpha = 0.45;
    traffic.forEach((reports, index) => {
      pen.fillRect(index * step, height, step - (step > 3), (-reports / most) * (height - 4));
    });
    pen.globalAlpha = 1;
    for (const at of violations_ms) {
      drawCross(pen, clamp(((at - first_ms) / this.length) * width, 5, width - 5), 7, 4);
    }
  }
}
