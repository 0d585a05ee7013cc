// Unpacks the report's data, and starts its pictures.

// {places, groups, reasons, junctions, plans, zone}, as `rsu.views.sections` makes it.
let run, explorer;

async function start() {
  const bytes = Uint8Array.from(atob(byId("data").textContent), (letter) => letter.charCodeAt(0));
  const text = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("gzip"));
  run = await new Response(text).json();
  for (const canvas of document.querySelectorAll("canvas.plan")) {
    const [junction, volumes] = run.plans[canvas.dataset.plan];
    showPlan(canvas, run.junctions[junction], volumes);
  }
  if (run.places.length) explorer = new Explorer();
  document.body.classList.add("drawn");
}

start();
