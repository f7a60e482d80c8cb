// One measurement for compare.ts: it prints how many messages arrive, or requests are answered, in a second.

import { readFileSync } from "node:fs";
import { type Msg, connect as connectToNats } from "@nats-io/transport-node";
import { Key, connect } from "bhub";

const WARM_UP = 500;
const MEASURED = 1200;

/** Messages go in batches of this size, of which `BATCHES` are under way. */
const BATCH = 500;
const BATCHES = 4;

const [contender, workload, url, caFile] = process.argv.slice(2);
const payload = new Uint8Array(128).fill(7);
let [sent, arrived] = [0, 0];

interface Contender {
  /** Sends a batch, and resolves once the server has it. */
  sendBatch(): Promise<unknown>;
  request(): Promise<unknown>;
}

async function bhub(isSealed: boolean): Promise<Contender> {
  const client = async () => connect(url, { ca: readFileSync(caFile), key: await Key.generate() });
  const [sender, receiver] = [await client(), await client()];
  const [inbox, requests] = [await receiver.inbox("sink"), await receiver.serve("echo")];
  void (async () => {
    for await (const message of inbox) arrived += message.payload.length / 128;
  })();
  void (async () => {
    for await (const request of requests) await request.reply(request.payload);
  })();
  const address = isSealed ? receiver.address : receiver.id;
  const [sink, echo, options] = [`${address}/sink`, `${address}/echo`, { waitForRoom: 5000 }];
  return {
    // Every message gets its receipt, and a refusal fails the run.
    sendBatch: () =>
      Promise.all(Array.from({ length: BATCH }, () => sender.send(sink, payload, isSealed ? options : undefined))),
    request: () => sender.request(echo, payload),
  };
}

async function nats(hasCallbacks: boolean): Promise<Contender> {
  const client = () => connectToNats({ servers: url, tls: { caFile } });
  const [sender, receiver] = [await client(), await client()];
  const subscribe = async (subject: string, handle: (message: Msg) => unknown) => {
    if (hasCallbacks) receiver.subscribe(subject, { callback: (_, message) => void handle(message) });
    else for await (const message of receiver.subscribe(subject)) handle(message);
  };
  void subscribe("sink", (message) => (arrived += message.data.length / 128));
  void subscribe("echo", (request) => request.respond(request.data));
  await receiver.flush();
  return {
    // NATS has no receipts, so one round trip stands for the whole batch.
    sendBatch() {
      for (let count = 0; count < BATCH; count++) sender.publish("sink", payload);
      return sender.flush();
    },
    request: () => sender.request("echo", payload, { timeout: 5000 }),
  };
}

const { sendBatch, request } = await (contender.startsWith("NATS")
  ? nats(contender.endsWith("callbacks"))
  : bhub(contender.endsWith("sealed")));

const state = { isRunning: true };
async function work(): Promise<void> {
  while (state.isRunning) {
    if (workload === "messages") {
      sent += BATCH;
      await sendBatch();
    } else {
      sent++;
      await request();
      arrived++;
    }
  }
}

const pause = (milliseconds: number) => new Promise((resolve) => setTimeout(resolve, milliseconds));
const workers = Array.from({ length: Number(/\d+/.exec(workload)?.[0] ?? BATCHES) }, work);
await pause(WARM_UP);
const [start, before] = [performance.now(), arrived];
await pause(MEASURED);
const rate = ((arrived - before) * 1000) / (performance.now() - start);
state.isRunning = false;
await Promise.all(workers);
for (let tries = 0; tries < 500; tries++) if (arrived < sent) await pause(10);
if (arrived !== sent) throw new Error(`${arrived} of ${sent} arrived`);
process.stdout.write(`${Math.round(rate)}`, () => process.exit());
