// The report's picture of a junction: each way as broad as its traffic, and each turn's count.

const PLAN_REACH_M = 15;
const PLAN_LINE = 17;

// Each of `volumes` is [movement, how many came, their mean delay in seconds].
function showPlan(canvas, junction, volumes) {
  const roads = new Roads(junction);
  const flows = new Map(volumes.map(([movement, ...figures]) => [movement, figures]));
  const volume = (ways) =>
    [...new Set(ways.map((way) => way.movement))].reduce(
      (sum, it) => sum + (flows.get(it)?.[0] ?? 0),
      0,
    );
  const most = Math.max(1, ...roads.ways.map((way) => volume([way])));
  let spots = [];

  function draw(chosen = null) {
    const scene = roads.draw(canvas, Math.max(PLAN_REACH_M, junction.radius_m * 0.8));
    const { pen, scale, screen } = scene;
    for (const way of roads.ways.filter((it) => volume([it]))) {
      pen.globalAlpha = chosen === null ? 0.55 : way.movement === chosen ? 1 : 0.2;
      const breadth = 1 + (volume([way]) / most) * 1.6 * scale;
      line(pen, way.path.map(screen), colours.blue, breadth);
    }
    pen.globalAlpha = 1;
    for (const ways of roads.roads) drawCounts(scene, ways);
    for (const way of roads.crossings) if (volume([way])) drawWalkers(scene, way);
    spots = [...roads.ways, ...roads.crossings].flatMap((way) =>
      Array.from({ length: 12 }, (_, i) => [
        ...screen(along(way, (way.length * (i + 0.5)) / 12)),
        way,
      ]),
    );
  }

  function drawCounts(scene, ways) {
    const { pen } = scene;
    const byTurn = Map.groupBy(ways, (way) => way.turn);
    const turns = Object.keys(ARROWS).filter((turn) => byTurn.has(turn));
    setFont(pen, 13, 700);
    const name = shortened(pen, roadName(ways), scene.width / 4);
    const widest = pen.measureText(count(volume(ways))).width + 20;
    const size = [
      Math.max(pen.measureText(name).width, widest) + 8,
      (turns.length + 1) * PLAN_LINE,
    ];
    const middle = roads.room(scene, size, roads.edge(scene, ways[0]), ways[0], [2, 20, 40, 70]);
    if (!middle) return;
    const [left, top] = [middle[0] - size[0] / 2 + 4, middle[1] - size[1] / 2 + PLAN_LINE / 2];
    write(pen, name, left, top, colours.ink);
    setFont(pen, 13);
    turns.forEach((turn, index) => {
      const y = top + (index + 1) * PLAN_LINE;
      roads.drawArrow(pen, [left + 7, y], ways[0], turn, 6.5, colours.blue);
      write(pen, count(volume(byTurn.get(turn))), left + widest, y, colours.ink, "right");
    });
  }

  // On the crossing itself, since the corners are shared.
  function drawWalkers({ pen, screen }, way) {
    const text = count(volume([way]));
    setFont(pen, 12, 600);
    const [[x, y], wide] = [screen(along(way, way.length / 2)), pen.measureText(text).width + 22];
    pen.beginPath();
    pen.roundRect(x - wide / 2, y - 9, wide, 18, 9);
    pen.fillStyle = colours.card;
    pen.fill();
    traceMark(pen, x - wide / 2 + 10, y, 3.5, { kind: "pedestrian" });
    pen.fillStyle = colours.purple;
    pen.fill();
    write(pen, text, x + wide / 2 - 5, y + 0.5, colours.ink, "right");
  }

  function point(event, way) {
    const [came, delay] = flows.get(way?.movement) ?? [0, null];
    const lines = way && [way.movement, `${count(came)} ${way.crossing ? "on foot" : "vehicles"}`];
    if (way && delay !== null) lines.push(`mean delay ${seconds(1000 * delay)}`);
    showTip(event, lines);
    draw(way?.movement ?? null);
  }

  keepDrawn(canvas, draw);
  canvas.onpointermove = canvas.onpointerdown = (event) =>
    point(event, nearest(spots, ...pointerOn(canvas, event)));
  canvas.onpointerleave = (event) => point(event, null);
}
