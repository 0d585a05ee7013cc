// One trip of a vehicle, on MQTT.js alone, in JSON.
//
//   npm install
//   node vehicle.mjs mqtt://127.0.0.1:1883 INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]

import { setTimeout as sleep } from "node:timers/promises";
import mqtt from "mqtt";

const RESEND_MS = 500;
const DRIFT = 200e-6;

const [url, intersection, name, secondsAhead = "5", movement] = process.argv.slice(2);
if (!name) {
  console.error("usage: node vehicle.mjs URL INTERSECTION VEHICLE [SECONDS_AHEAD [MOVEMENT]]");
  process.exit(2);
}
const statusTopic = `v2i/${intersection}/status`;

const steady = () => Math.round(performance.now());
function quit(why) {
  console.error(why);
  process.exit(1);
}

let guess, margin, seq;
// The final answer to the newest message, or else the revocation of that grant.
let answer;
let onAnswer = () => {};

// MQTT.js reconnects and resubscribes by itself.
const client = await mqtt.connectAsync(url);
client.on("error", (error) => console.error(error.message));
client.on("message", (topic, payload, { retain }) => {
  if (retain) return; // It may be of any age.
  // An answer in msgpack is to somebody else's question.
  const body = payload[0] === 0x7b ? JSON.parse(payload) : { seq: Infinity };
  if (topic === statusTopic) {
    if (!body.online) return;
    margin = Math.min(body.tick_ms / 2, 50);
    guess = body.now - steady(); // Enough to ask by, but not to cross by: it may have come late.
  } else if (body.seq > seq) {
    quit("another client has used this name");
  } else if (body.seq === seq && (answer ? body.reason === "revoked" : body.status !== "pending")) {
    answer = { ...body, heard: steady() };
    onAnswer();
  }
});
await client.subscribeAsync([`v2i/${intersection}/allocation/${name}`, statusTopic], { qos: 1 });
while (guess === undefined) await sleep(50);

// From the clock, so that it also grows from one run to the next.
seq = steady() + guess;

// Wait for a new answer, but no longer than until this time.
const listen = (until) =>
  new Promise((resolve) => {
    const timer = setTimeout(resolve, Math.max(0, until - steady()));
    onAnswer = () => resolve(clearTimeout(timer));
  });

// Send a new message, and resend it until its final answer comes.
async function ask(fields) {
  for (seq++, answer = undefined; !answer; await listen(steady() + RESEND_MS)) {
    const payload = JSON.stringify({ seq, probe: steady(), ...fields });
    client.publish(`v2i/${intersection}/report/${name}`, payload, { qos: 1 });
  }
  return answer;
}

const desired = steady() + guess + secondsAhead * 1000;
let hold = 0;
while (true) {
  const grant = await ask({ desired, movement, hold_ms: hold });
  if (grant.status !== "granted") quit(`rejected: ${grant.detail}`);
  // The unit's clock is from `low` to `high` ahead of ours, and drift adds to the doubt.
  const [low, high] = [grant.now - grant.heard, grant.probed_at - grant.probe];
  const doubt = high - low + 2 * DRIFT * (grant.end - grant.probed_at);
  const spare = hold + 2 * margin - doubt;
  const entry = grant.start + (hold - low - high) / 2;
  if (spare < 0) {
    hold = Math.ceil(doubt);
    continue;
  }
  if (steady() > entry + spare / 2) {
    await ask({ type: "cancel" });
    quit("the grant came after its slot had started");
  }
  console.log("granted", grant.start, grant.end);
  if (answer === grant) await listen(entry);
  if (answer === grant) break;
  // A real vehicle that can no longer stop must cross, and send nothing until then.
  console.log("revoked");
}
console.log("crossing");
await sleep(answer.end - answer.start - hold);
await ask({ type: "done" });
console.log("done");
await client.endAsync(true);
