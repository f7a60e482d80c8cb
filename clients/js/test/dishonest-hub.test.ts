// What a hub cannot do to a client.

import assert from "node:assert/strict";
import { once } from "node:events";
import type { AddressInfo } from "node:net";
import { type TestContext, test } from "node:test";
import { Key, Status, connect } from "bhub";
import { WebSocketServer } from "ws";
import { type Body, Proxy, listen, toCbor } from "./support/proxy.js";
import { PATIENCE, Scene, echo, event, fails, numbers, text, texts } from "./support/scene.js";

/** Alice and Bob, each behind a proxy. */
async function parties(t: TestContext) {
  const scene = await Scene.start(t);
  const party = async () => {
    const [hub, key] = [await Proxy.start(t, scene.hub.port("tcp")), await Key.generate()];
    return [await scene.connectTo(hub.url, { key }), hub, key] as const;
  };
  const [[alice, alicesHub], [bob, bobsHub, bobsKey]] = [await party(), await party()];
  return { scene, alice, alicesHub, bob, bobsHub, bobsKey, inbox: await bob.serve() };
}

const flipLastBit = (bytes: Uint8Array) => void (bytes[bytes.length - 1] ^= 1);

test("it reads neither request nor reply", async (t) => {
  const { alice, alicesHub, bob } = await parties(t);
  assert.equal(text(await alice.request(await echo(bob), "the secret")), "the secret");
  assert.ok(!Buffer.concat(alicesHub.seen.map(toCbor)).includes("the secret"));
});

test("it cannot put a card of its own in the recipient's place", async (t) => {
  const { alice, alicesHub, bob } = await parties(t);
  for (const change of [
    (card: Body) => flipLastBit(card.crd),
    (card: Body) => void (card.crd = alicesHub.last("pc").pc.crd),
  ]) {
    alicesHub.once("GC", change);
    await fails(alice.send(bob.address, "x"), { kind: "seal", mayHaveArrived: false });
  }
  assert.ok(!alicesHub.seen.some(({ ms }) => ms));
});

test("it cannot alter, redirect or replay a message", async (t) => {
  const { alice, bob, bobsHub, inbox } = await parties(t);
  await bob.inbox("other");
  const changes: ((message: Body) => unknown)[] = [
    ({ msg }) => flipLastBit(msg),
    ({ mid }) => flipLastBit(mid),
    (message) => (message.flg ^= 8),
    (message) => (message.flg += 256),
    (message) => (message.ept = "other"),
    (message) => (message.msg = message.msg.subarray(0, 50)),
  ];
  for (const change of changes) {
    bobsHub.once("MI", (message) => void change(message));
    const [[error]] = await Promise.all([event(bob, "rejected"), alice.send(bob.address, "altered")]);
    assert.equal(error.kind, "seal");
  }
  bobsHub.once("MI", (_, frame) => [frame, frame]);
  const [[replay]] = await Promise.all([event(bob, "rejected"), alice.send(bob.address, "once")]);
  await alice.send(bob.address, "last");
  assert.match(replay.message, /delivered before/);
  assert.deepEqual(await texts(inbox, 2), ["once", "last"]);
});

test("it cannot reorder across set-ups by showing the card of an earlier run", async (t) => {
  const { scene, alice, bob, bobsHub, bobsKey, inbox } = await parties(t);
  const stolen = bobsHub.steal("MI");
  await alice.send(bob.address, "first");
  // Each run of Bob's has its own card, and with enough of them Alice forgets her first set-up.
  for (let run = 0; run < 10; run++) {
    const other = await scene.client({ key: bobsKey });
    await other.inbox();
    await alice.send(bob.address, "").catch(() => alice.send(bob.address, ""));
    await other.close();
  }
  await alice.send(bob.address, "last").catch(() => alice.send(bob.address, "last"));
  assert.deepEqual(await texts(inbox, 1), ["last"]);
  const rejected = event(bob, "rejected");
  bobsHub.tell(...(await stolen));
  assert.match((await rejected)[0].message, /out of order/);
});

test("it cannot reorder by giving messages different sources", async (t) => {
  const { alice, bob, bobsHub, inbox } = await parties(t);
  let count = 0;
  bobsHub.on("MI", (message) => void (message.src = 100 + Math.floor(count++ / 50)));
  await Promise.all(numbers(100).map((number) => alice.send(bob.address, number)));
  await inbox.drain();
  assert.deepEqual(await texts(inbox, 100), numbers(100));
});

test("nothing outside the seal changes what the recipient sees", async (t) => {
  const { alice, bob, bobsHub, inbox } = await parties(t);
  for (const change of [{ ttl: 300 }, { ttl: null }, { key: null }, { key: bob.address }, { grp: "staff" }]) {
    bobsHub.on("MI", (message) => void Object.assign(message, change));
    await alice.send(bob.address, "one way");
    const { timeToReply, from, group, sender } = await inbox.receive();
    assert.deepEqual([timeToReply, from, group], [undefined, alice.address, undefined]);
    assert.notEqual(sender.key, bob.address);
    const reply = alice.request(bob.address, "job");
    const request = await inbox.receive();
    assert.ok(request.timeToReply! > PATIENCE / 2 && request.timeToReply! <= PATIENCE);
    await request.reply("done");
    assert.equal(text(await reply), "done");
  }
});

test("it cannot forge, replay or unseal a reply", async (t) => {
  const { alice, alicesHub, bob } = await parties(t);
  const service = await echo(bob);
  await alice.request(service, "earlier");
  const earlier = alicesHub.last("MI").MI.msg;
  for (const change of [
    { msg: earlier },
    { flg: 3 },
    { flg: 5 },
    { flg: 7 },
    { flg: 257 },
    { msg: new Uint8Array(3) },
  ]) {
    alicesHub.once("MI", (reply) => void Object.assign(reply, change));
    await fails(alice.request(service, "x"), { kind: "seal", mayHaveArrived: true });
  }
});

test("no answer of its own confirms a message", async (t) => {
  const { alice, alicesHub, bob } = await parties(t);
  const answerWith = (...answers: Body[]) => {
    alicesHub.once("ms", (_, { id }) => (alicesHub.tell(...answers.map((answer) => ({ id, ...answer }))), []));
    return alice.send(bob.address, "x", { confirm: true, timeout: 300 });
  };
  await fails(answerWith({ RR: { sta: 0, csm: {} } }), { kind: "protocol", mayHaveArrived: true });
  await fails(answerWith({ OK: {} }), { kind: "protocol" });
  await fails(answerWith({ MS: { sta: 0, cnt: 1 } }, { MS: { sta: 0, cnt: 1 } }), { kind: "timeout" });
  await fails(answerWith({ MS: { sta: 0, cnt: 1 } }, { MS: { sta: 2, cnt: 0 } }), { mayHaveArrived: true });
  const stale = await fails(answerWith({ MS: { sta: 10, cnt: 0, txt: "a\n\u202eb" } }), { status: Status.STALE_CARD });
  assert.equal(stale.message, "STALE_CARD: a\\u{a}\\u{202e}b");
  assert.equal(alicesHub.seen.filter(({ ms }) => ms).length, 5);
});

test("it cannot choose the client's address, or page a list for ever", async (t) => {
  const { scene, bob, bobsHub } = await parties(t);
  bobsHub.on("MB", (page) => void (page.mor = true));
  await fails(bob.clients(), { kind: "protocol" });
  bobsHub.once("HI", (hello) => void (hello.key = bob.address));
  const nameless = await scene.connectTo(bobsHub.url);
  assert.equal(nameless.address, `${nameless.id}`);
});

test("a relay that comes before the hello waits for the default inbox", async (t) => {
  const { scene, bobsHub } = await parties(t);
  bobsHub.once("HI", (_, frame) => [{ bhubver: 1, id: 0, RI: { src: 7, msg: Buffer.from("early") } }, frame]);
  assert.deepEqual(await texts(await (await scene.connectTo(bobsHub.url)).inbox(), 1), ["early"]);
});

test("a hello that is too large, or from a hub with only the core commands, is a quick error", async (t) => {
  const saying = (bytes: Uint8Array) => listen(t, (socket) => socket.once("data", () => socket.write(bytes)));
  const start = toCbor({ bhubver: 1, id: 0, HI: { cmd: [] } }).subarray(0, -1);
  const endless = await saying(Buffer.concat([start, Buffer.from("9a00020000", "hex")]));
  await fails(connect(endless, { timeout: PATIENCE }), { kind: "protocol", message: /larger than/ });
  const coreOnly = await saying(toCbor({ bhubver: 1, id: 0, IR: { id: 1 } }));
  await fails(connect(coreOnly), { status: Status.UNSUPPORTED, message: /only the core commands/ });
});

test("a hub that takes no notice of credit is left", async (t) => {
  const { bob, bobsHub } = await parties(t);
  const left = event(bob, "disconnected");
  const MI = { src: 1, flg: 4, msg: new Uint8Array(32 << 20) };
  bobsHub.tell(...Array.from({ length: 6 }, () => ({ MI })));
  assert.match((await left)[0].message, /far more than its credit/);
});

test("messages that come before the hello and ask for an answer do no harm", async (t) => {
  const { scene, bobsHub } = await parties(t);
  const early = [8, 12].map((flg) => ({ bhubver: 1, id: 0, MI: { src: 7, ttl: 1000, flg, msg: new Uint8Array(200) } }));
  bobsHub.once("HI", (_, frame) => [...early, frame]);
  bobsHub.on("ms", () => []);
  assert.equal((await scene.connectTo(bobsHub.url, { key: await Key.generate() })).connectionState, "connected");
});

test("over WebSocket, a hello that is too large is refused before it is whole", async (t) => {
  const server = new WebSocketServer({ host: "127.0.0.1", port: 0 });
  t.after(() => server.close());
  server.on("connection", (socket) => socket.send(new Uint8Array(1 << 20), { fin: false }));
  await once(server, "listening");
  const url = `ws://127.0.0.1:${(server.address() as AddressInfo).port}`;
  await fails(connect(url, { timeout: PATIENCE }), { kind: "protocol", message: /too large/ });
});
