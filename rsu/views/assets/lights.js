// Lamps, on the road and in the timeline. Each aspect has a shape as well as a colour: an arrow
// for green or walk, a disc for amber or for a crossing that clears, and a bar for red.

// A lamp is dark in either colour scheme.
const LAMP = { housing: "#11171e", green: "#2fe0a8", amber: "#f0e442", red: "#ff6b4a" };
const GLYPHS = {
  green: [0, -1, 0.95, 0.1, 0.35, 0.1, 0.35, 1, -0.35, 1, -0.35, 0.1, -0.95, 0.1],
  red: [-1.25, -0.4, 1.25, -0.4, 1.25, 0.4, -1.25, 0.4],
};

class Lights {
  // Each of `layers` is [layer, head, spans]. A span is [start, end of its first part, end].
  constructor(layers) {
    this.layers = { lit: new Map(), held: new Map(), occupied: new Map() };
    for (const [layer, head, spans] of layers) this.layers[layer].set(head, spans);
  }

  between(layer, head, from, to) {
    const spans = this.layers[layer].get(head) ?? [];
    const [first, last] = [(it) => it[2] > from, (it) => it[0] > to].map((test) =>
      firstIndex(spans, test),
    );
    return spans.slice(first, last);
  }

  aspect(head, now) {
    const lit = this.between("lit", head, now, now);
    return lit.some((span) => now < span[1]) ? "green" : lit.length ? "amber" : "red";
  }

  // The rows that have a lamp. Where every vehicle is connected, only the crossings have.
  lamps(rows) {
    const { lit } = this.layers;
    const forVehicles = rows.some(([, , head, crossing]) => !crossing && lit.has(head));
    return rows.filter(([, , head, crossing]) => head && (crossing ? lit.size : forVehicles));
  }

  sentence(rows, now) {
    const showing = new Map(["Green", "Amber", "Walk", "Clearing"].map((it) => [it, new Set()]));
    const lamps = this.lamps(rows);
    for (const [, , head, crossing] of lamps) {
      const words = crossing
        ? { green: "Walk", amber: "Clearing" }
        : { green: "Green", amber: "Amber" };
      showing.get(words[this.aspect(head, now)])?.add(head);
    }
    const parts = [...showing].filter(([, heads]) => heads.size);
    const text = parts.map(([word, heads]) => `${word}: ${[...heads].join(", ")}.`).join(" ");
    return text || (lamps.length ? "Every lamp is red." : "");
  }
}

// `angle` is the heading of those who face it, and `size` half of its depth.
function drawLamp(pen, [x, y], angle, size, aspect) {
  pen.save();
  pen.translate(x, y);
  pen.rotate(angle + Math.PI / 2);
  pen.beginPath();
  pen.roundRect(-1.25 * size, -size, 2.5 * size, 2 * size, size / 3);
  pen.fillStyle = LAMP.housing;
  pen.fill();
  pen.beginPath();
  if (aspect === "amber") pen.arc(0, 0, size * 0.62, 0, 2 * Math.PI);
  const glyph = (GLYPHS[aspect] ?? []).map((part) => part * size * 0.78);
  for (let i = 0; i < glyph.length; i += 2) pen.lineTo(glyph[i], glyph[i + 1]);
  pen.fillStyle = LAMP[aspect];
  pen.fill();
  pen.restore();
}

// Behind a head's rows: a band for each green or walk, which tapers through its amber, inside a
// dotted frame for the time in which no slot may use its ground.
function drawGreens(pen, lights, { head, crossing, top, height }, view, x) {
  const edges = (span) => span.map((ms) => x(clamp(ms, view.from - 60_000, view.to + 60_000)));
  const [high, low] = [top + 1.5, top + height - 1.5];
  for (const span of lights.between("lit", head, view.from, view.to)) {
    const [start, amber, end] = edges(span);
    pen.fillStyle = colours.greenWash;
    pen.fillRect(start, high, amber - start, low - high);
    pen.fillStyle = colours.green;
    pen.fillRect(start, high, amber - start, 1.5);
    if (end - amber < 2) continue;
    pen.beginPath();
    pen.moveTo(amber, high);
    pen.lineTo(end, low);
    pen.lineTo(amber, low);
    pen.fillStyle = colours.amberWash;
    pen.fill();
    const from = Math.max(start, x(view.from));
    if (amber - from < 36 || height < 14) continue;
    setFont(pen, 10, 600);
    write(
      pen,
      crossing ? "walk" : "green",
      from + 3,
      height < 30 ? high + 7 : low - 6,
      colours.good,
    );
  }
  if (x(view.from + 10_000) - x(view.from) < 20) return;
  const held = ["held", "occupied"].flatMap((it) => lights.between(it, head, view.from, view.to));
  const frames = [];
  for (const [start, , end] of held.map(edges).sort((a, b) => a[0] - b[0])) {
    if (start <= frames.at(-1)?.[1]) frames.at(-1)[1] = Math.max(frames.at(-1)[1], end);
    else frames.push([start, end]);
  }
  pen.strokeStyle = colours.muted;
  pen.lineWidth = 1;
  pen.setLineDash([1, 2]);
  for (const [start, end] of frames) pen.strokeRect(start, high, end - start, low - high);
  pen.setLineDash([]);
}
