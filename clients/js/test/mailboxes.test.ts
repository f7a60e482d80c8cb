// Kept messages, from sender to owner.

import assert from "node:assert/strict";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import { Key, Status } from "bhub";
import { Proxy } from "./support/proxy.js";
import { PATIENCE, Scene, event, fails, numbers, texts } from "./support/scene.js";

/** A hub on which a key has a mailbox and is away. */
async function withMailbox(t: TestContext) {
  const [scene, key] = [await Scene.start(t), await Key.generate()];
  const owner = await scene.client({ key });
  await owner.mailbox();
  await owner.close();
  return { scene, key, door: key.address };
}

test("mail waits for its owner, and stays until it is done", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const alice = await scene.keyed();
  await alice.keep(door, "sealed", { keepFor: 60_000, id: "0F".repeat(16) });
  await alice.keep(door, "clear", { clear: true });
  await fails(alice.keep(alice.address, "x"), { status: Status.INVALID_ID, mayHaveArrived: false });
  await fails((await scene.client()).mailbox(), { kind: "setup", message: /key option/ });

  const first = await scene.client({ key });
  const mail = await first.mailbox();
  const [sealed, clear] = [await mail.receive(), await mail.receive()];
  assert.deepEqual([sealed.text(), sealed.sealedBy, sealed.from], ["sealed", alice.address, alice.address]);
  assert.deepEqual([sealed.kept!.id, +sealed.kept!.sealedUntil! - +sealed.kept!.sealedAt!], ["0f".repeat(16), 60_000]);
  assert.deepEqual([clear.text(), clear.sealedBy, clear.kept!.tries], ["clear", undefined, 1]);
  sealed.done();
  await first.close();

  const again = await (await (await scene.client({ key })).mailbox()).receive();
  assert.deepEqual([again.text(), again.kept!.tries], ["clear", 2]);
});

test("a caller's own id is a repeat across languages, and each opens the other's mail", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const own = await Key.generate();
  writeFileSync(join(scene.hub.folder, "alice.key"), await own.toPem());
  writeFileSync(join(scene.hub.folder, "door.key"), await key.toPem());
  const alice = await scene.client({ key: own });
  await alice.keep(door, "from JavaScript");
  assert.equal(await scene.hub.bhclient("--key", "door.key", "listen", "--mailbox", "--count", "1"), "from JavaScript");
  await scene.hub.bhclient("--key", "alice.key", "send", "--keep", "--id", "order 7", door, "from Rust");
  assert.equal((await alice.keep(door, "again", { id: "order 7" })).isRepeat, true);
  await alice.keep(door, "last");
  assert.deepEqual(await texts(await (await scene.client({ key })).mailbox(), 2), ["from Rust", "last"]);
});

test("through a crash of the hub, each message is stored once and handed over once, in order", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const [alice, owner] = [await scene.keyed(), await scene.client({ key })];
  const mail = await owner.mailbox();
  const receipts = numbers(1500).map((number) => alice.keep(door, number.padEnd(3000)));
  const before = await texts(mail, 100);
  const unmarked = await mail.receive();
  await scene.restart(alice, owner);
  unmarked.done();
  assert.deepEqual([...before, unmarked.text().trimEnd(), ...(await texts(mail, 1399))], numbers(1500));
  assert.ok((await Promise.all(receipts)).every(({ isRepeat }) => !isRepeat));
  await owner.flushMarks();
  await alice.keep(door, "last");
  mail.close();
  assert.deepEqual(await texts(await owner.mailbox(), 1), ["last"]);
});

test("a lost receipt brings the same bytes again, and a hub that stays away leaves the message in doubt", async (t) => {
  const { scene, door } = await withMailbox(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const alice = await scene.connectTo(proxy.url, { key: await Key.generate() });
  void proxy.steal("MS").then(() => proxy.cut());
  assert.equal((await alice.keep(door, "x")).isRepeat, false);
  const [first, second, ...more] = proxy.seen.filter(({ ks }) => ks);
  assert.deepEqual([second.ks, more, proxy.last("MS").MS.dup], [first.ks, [], true]);

  void proxy.steal("MS").then(() => scene.hub.kill());
  await fails(alice.keep(door, "y", { waitForConnection: 500 }), { mayHaveArrived: true });
  await fails(alice.keep(door, "z", { waitForConnection: 20 }), { mayHaveArrived: false });
});

test("a message that is refused for now keeps its place", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const alice = await scene.connectTo(proxy.url);
  let count = 0;
  proxy.on("ks", (_, { id }) =>
    ++count === 3 ? (proxy.tell({ id, MS: { sta: 2, cnt: 0, bsy: true } }), []) : undefined,
  );
  await Promise.all(numbers(10).map((number) => alice.keep(door, number, { waitForRoom: PATIENCE })));
  assert.deepEqual(await texts(await (await scene.client({ key })).mailbox(), 10), numbers(10));
});

test("a message that fails comes again ahead of its sender's later mail, and others' goes on", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const [alice, bob] = [await scene.keyed(), await scene.keyed()];
  for (const word of ["one", "two"]) await alice.keep(door, word);
  await bob.keep(door, "other");
  const mail = await (await scene.client({ key })).mailbox();
  (await mail.receive()).fail();
  assert.deepEqual(await texts(mail, 3), ["other", "one", "two"]);
});

test("the newest connection gets the mail, and the older gets it back", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const [alice, older, newer] = [await scene.keyed(), await scene.client({ key }), await scene.client({ key })];
  const [first, second] = [await older.mailbox(), await newer.mailbox()];
  await alice.keep(door, "newer");
  assert.deepEqual(await texts(second, 1), ["newer"]);
  await newer.close();
  await alice.keep(door, "older");
  assert.deepEqual(await texts(first, 1), ["older"]);
  await older.deleteMailbox();
  await fails(first.receive(), { status: Status.NO_SERVICE, message: /deleted/ });
});

test("lasting members get a group's mail, and a sender hears of mail that is purged", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const [alice, owner] = [await scene.keyed(), await scene.client({ key })];
  const notices = await alice.mailbox("notices", { serve: true });
  await alice.keep(door, "x", { notify: "notices", id: new Uint8Array(16).fill(1) });
  await scene.hub.bhd("mailbox", "purge", door);
  const { kept } = await notices.receive();
  assert.deepEqual([kept!.notice, kept!.id], ["purged", "01".repeat(16)]);

  await owner.joinLasting("doors");
  assert.equal((await alice.keep("g.doors", "lock")).reached, 1);
  assert.equal((await (await owner.mailbox()).receive()).group, "doors");
  await owner.leaveLasting("doors");
  await fails(alice.keep("g.doors", "lock"), { status: Status.NO_SERVICE });
});

test("mail that the hub has altered, moved to another sender or held too long is set aside", async (t) => {
  const { scene, key, door } = await withMailbox(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [alice, owner] = [await scene.keyed(), await scene.connectTo(proxy.url, { key })];
  const next = (await owner.mailbox()).receive();
  const rejection = async (options = {}) =>
    (await Promise.all([event(owner, "rejected"), alice.keep(door, "x", options)]))[0][0];
  proxy.once("KI", ({ msg }) => void (msg[msg.length - 1] ^= 1));
  assert.match((await rejection()).message, /seal is broken/);
  proxy.once("KI", (mail) => void (mail.key = door));
  assert.match((await rejection()).message, /sent by another/);
  proxy.once("KI", () => void t.mock.method(Date, "now", () => 2 ** 42));
  assert.match((await rejection({ keepFor: 60_000 })).message, /expiry/);
  t.mock.restoreAll();

  proxy.once("KI", (mail) => void Object.assign(mail, { grp: "staff", ntc: "expired" }));
  await alice.keep(door, "good");
  const good = await next;
  assert.deepEqual([good.text(), good.group, good.kept!.notice], ["good", undefined, undefined]);
  await owner.ping();
  assert.equal(proxy.seen.filter(({ kf }) => kf?.end).length, 3);
});
