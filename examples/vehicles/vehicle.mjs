// One trip of a vehicle, on MQTT.js alone, in JSON.
//
//   npm install
//   node vehicle.mjs mqtt://127.0.0.1:1883 INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]

import { setTimeout as sleep } from "node:timers/promises";
import mqtt from "mqtt";

const RESEND_MS = 500;

const [url, intersection, name, secondsAhead = "5", movement] = process.argv.slice(2);
if (!name) {
  console.error("usage: node vehicle.mjs URL INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]");
  process.exit(2);
}
const statusTopic = `v2i/${intersection}/status`;

let offsetMs;
let onAnswer = () => {};

// MQTT.js reconnects and resubscribes by itself.
const client = await mqtt.connectAsync(url);
client.on("error", (error) => console.error(error.message));
client.on("message", (topic, payload, { retain }) => {
  if (retain) return; // It may be of any age.
  const body = JSON.parse(payload);
  if (topic !== statusTopic) onAnswer(body);
  else if (body.online) offsetMs = body.now - performance.now();
});
await client.subscribeAsync([`v2i/${intersection}/allocation/${name}`, statusTopic], { qos: 1 });
while (offsetMs === undefined) await sleep(50);

// The unit's clock, which is the one that slots are on.
const now = () => Math.round(performance.now() + offsetMs);
const waitUntil = (time) => sleep(Math.max(0, time - now()));

// From the clock, so that it also grows from one run to the next.
let seq = now();

// Send a new message, and resend it until its final answer comes.
function ask(fields) {
  const payload = JSON.stringify({ seq: ++seq, ...fields });
  const send = () => client.publish(`v2i/${intersection}/report/${name}`, payload, { qos: 1 });
  const timer = setInterval(send, RESEND_MS);
  send();
  return new Promise((resolve) => {
    onAnswer = (answer) => {
      if (answer.seq !== seq || answer.status === "pending") return;
      clearInterval(timer);
      resolve(answer);
    };
  });
}

const answer = await ask({ desired: now() + secondsAhead * 1000, movement });
if (answer.status !== "granted") {
  console.error(`rejected: ${answer.detail}`);
  process.exitCode = 1;
} else if (answer.start < now()) {
  await ask({ type: "cancel" });
  console.error("the grant came after its slot had started");
  process.exitCode = 1;
} else {
  console.log("granted", answer.start, answer.end);
  await waitUntil(answer.start);
  console.log("crossing");
  await waitUntil(answer.end);
  await ask({ type: "done" });
  console.log("done");
}
await client.endAsync(true);
