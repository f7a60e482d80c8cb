// Credit, fairness, draining and closing.

import assert from "node:assert/strict";
import { once } from "node:events";
import { test } from "node:test";
import { type Client, Status } from "bhub";
import { Proxy } from "./support/proxy.js";
import { PATIENCE, Scene, echo, event, fails, numbers, text, texts } from "./support/scene.js";

const SMALL_QUEUE = { config: '[limits]\nqueue = "256 KiB"\npayload = "64 KiB"' };

/** Sends numbered messages until the recipient has no room, and gives how many got in. */
async function fill(sender: Client, to: string): Promise<number> {
  for (let count = 0; count < 1000; count++) {
    const error = await sender.send(to, `${count}`.padEnd(8000)).then(
      () => undefined,
      (caught) => caught,
    );
    if (error?.status === Status.NO_BUFFER) return count;
    assert.ifError(error);
  }
  assert.fail("the recipient takes messages without end");
}

/** Makes the hub count credit as release 0.1.0 does, with one window for the whole connection. */
const withSharedCredit = (proxy: Proxy) => proxy.on("hi", (hello) => void delete hello.sep);

test("a paused inbox holds its senders back, loses nothing, and holds up no other", async (t) => {
  const scene = await Scene.start(t, SMALL_QUEUE);
  const [alice, bob] = [await scene.keyed(), await scene.keyed({ inboxLimit: 50_000 })];
  const [inbox, service] = [await bob.inbox(), await echo(bob)];
  const count = await fill(alice, bob.address);
  const waiting = numbers(count + 500)
    .slice(count)
    .map((number) => alice.send(bob.address, number.padEnd(8000), { waitForRoom: PATIENCE }));
  assert.equal(text(await alice.request(service, "still here")), "still here");
  assert.deepEqual(await texts(inbox, count + 500), numbers(count + 500));
  await Promise.all(waiting);
});

test("a stalled member is passed over and named if the sender asks for that", async (t) => {
  const scene = await Scene.start(t, SMALL_QUEUE);
  const [alice, bob] = [await scene.client(), await scene.client({ inboxLimit: 1 })];
  await bob.inbox();
  await bob.join("feed");
  await fill(alice, bob.address);
  const receipt = await alice.send("g.feed", "x".repeat(8000), { waitForRoom: 10 * PATIENCE, skipStalled: true });
  assert.deepEqual(receipt.failures, [{ id: bob.id, status: Status.NO_BUFFER }]);
});

test("senders take turns at an inbox", async (t) => {
  const scene = await Scene.start(t);
  const [flooder, other, bob] = [await scene.client(), await scene.client(), await scene.client()];
  const [inbox, marker] = [await bob.serve(), await bob.inbox("marker")];
  await Promise.all(numbers(500).map((number) => flooder.send(bob.id, number)));
  await other.send(bob.id, "urgent");
  await other.send(`${bob.id}/marker`, "");
  await marker.receive();
  await bob.ping();
  assert.ok((await texts(inbox, 10)).includes("urgent"));
});

for (const credit of ["separate", "shared"]) {
  test(`with ${credit} credit, a drain hands over all that the hub had accepted`, async (t) => {
    const scene = await Scene.start(t, SMALL_QUEUE);
    const proxy = await Proxy.start(t, scene.hub.port("tcp"));
    if (credit === "shared") withSharedCredit(proxy);
    const [alice, bob] = [await scene.keyed(), await scene.connectTo(proxy.url, { inboxLimit: 20_000 })];
    const inbox = await bob.inbox();
    const flowing = numbers(100).map((number) => alice.send(bob.id, number.padEnd(8000), { waitForRoom: PATIENCE }));
    assert.deepEqual(await texts(inbox, 100), numbers(100));
    await Promise.all(flowing);

    const count = await fill(alice, bob.address);
    await inbox.drain();
    await fails(alice.send(bob.id, "late"), { status: Status.NO_SERVICE });
    const taken = [];
    for await (const message of inbox) taken.push(message.text().trimEnd());
    assert.deepEqual(taken, numbers(count));
  });
}

test("a client that drains leaves its groups, answers what it has accepted, and then closes", async (t) => {
  const scene = await Scene.start(t);
  const [alice, worker] = [await scene.keyed(), await scene.keyed()];
  const requests = await worker.serve("job");
  await worker.join("workers");
  const replies = Promise.all(numbers(50).map((number) => alice.request(`${worker.address}/job`, number)));
  await alice.send(`${worker.address}/job`, "the last");
  const drained = worker.drain();
  const accepted = [];
  for await (const request of requests) accepted.push(request);
  assert.deepEqual([await alice.members("workers"), worker.connectionState], [[], "connected"]);
  for (const request of accepted) await request.reply(request.payload);
  await drained;
  assert.deepEqual([(await replies).map(text), worker.connectionState], [numbers(50), "closed"]);
});

test("closing waits for what was started, and inboxes keep their messages", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.keyed({}, "wss"), await scene.keyed()];
  const inbox = await bob.inbox();
  const sends = Promise.all(numbers(100).map((number) => alice.send(bob.address, number)));
  await Promise.all([alice.close(), alice.close(), event(alice, "closed")]);
  await sends;
  await bob.close();
  assert.deepEqual(await texts(inbox, 100), numbers(100));
  await fails(inbox.receive(), { kind: "drained" });
});

test("a caller that has left does not disturb the program that serves it", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [alice, bob] = [await scene.connectTo(proxy.url, { reconnect: false }), await scene.client()];
  const requests = await bob.serve();
  await alice.join("callers");
  const watch = await bob.watch("callers");
  const lost = fails(alice.request(bob.id, "x"), { kind: "disconnected", mayHaveArrived: true });
  const request = await requests.receive();
  proxy.cut();
  for await (const { type } of watch) if (type === "left") break;
  const [[error, caller]] = await Promise.all([event(bob, "replyFailed"), request.reply("late"), lost]);
  assert.deepEqual([error.kind, caller], ["refused", alice.id]);
});

test("a reply that finds no room is sent again as it was, while others are served", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [slow, other, bob] = [await scene.client(), await scene.client(), await scene.connectTo(proxy.url)];
  const requests = await bob.serve();
  proxy.on("ms", ({ dst }, { id }) =>
    dst === slow.address ? (proxy.tell({ id, MS: { sta: 2, cnt: 0 } }), []) : undefined,
  );
  const buffer = new Uint8Array(1);
  void (async () => {
    for await (const request of requests) await request.reply(buffer.fill(request.payload[0]));
  })();
  const held = slow.request(bob.id, "a");
  await slow.ping();
  assert.equal(text(await other.request(bob.id, "b")), "b");
  proxy.on("ms");
  assert.equal(text(await held), "a");
});

test("past 64 MiB of replies that find no room, their caller gets errors", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [slow, bob] = [await scene.client(), await scene.connectTo(proxy.url)];
  const requests = await bob.serve();
  proxy.on("ms", ({ flg }, { id }) => (flg & 2 ? undefined : (proxy.tell({ id, MS: { sta: 2, cnt: 0 } }), [])));
  const calls = numbers(65).map(() => slow.request(bob.id, ""));
  const first = fails(Promise.race(calls), { kind: "remote", message: /no room/ });
  const large = new Uint8Array(1 << 20);
  for (const _ of calls) await (await requests.receive()).reply(large);
  await first;
  proxy.on("ms");
  await Promise.allSettled(calls);
});

test("a drain does not wait for an answer that is optional", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const bob = await scene.connectTo(proxy.url);
  const inbox = await bob.inbox();
  proxy.tell({ MI: { src: 7, ttl: 3_600_000, flg: 4 } });
  assert.ok((await inbox.receive()).timeToReply);
  await bob.drain();
  assert.equal(bob.connectionState, "closed");
});

test("a caller cannot end a serving loop by asking for a reply that is too large", async (t) => {
  const scene = await Scene.start(t, SMALL_QUEUE);
  const [alice, bob] = [await scene.keyed(), await scene.keyed()];
  const requests = await bob.serve();
  // Each of these bytes is three once it has been read as text.
  const answer = alice.request(bob.address, new Uint8Array(30_000).fill(0xff)).catch((error) => error);
  const [request, failure] = [await requests.receive(), event(bob, "replyFailed")];
  assert.equal(await request.reply(request.text()), false);
  assert.match((await answer).remoteText, /65536 bytes at most/);
  assert.equal((await failure)[0].status, Status.TOO_LONG);
});

test("a drain does not wait for the first copy of mail whose second is done", async (t) => {
  const scene = await Scene.start(t);
  const bob = await scene.keyed();
  const first = await bob.mailbox();
  await bob.keep(bob.address, "twice");
  await first.receive();
  first.close();
  assert.deepEqual(await texts(await bob.mailbox(), 1), ["twice"]);
  await Promise.race([bob.drain(), once(AbortSignal.timeout(PATIENCE), "abort")]);
  assert.equal(bob.connectionState, "closed");
});
