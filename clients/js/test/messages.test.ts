// Sending, requests, confirmations, groups and presence.

import assert from "node:assert/strict";
import { randomBytes } from "node:crypto";
import { test } from "node:test";
import { Key, Status } from "bhub";
import { SCHEMES } from "./support/hub.js";
import { PATIENCE, Scene, echo, event, fails, numbers, text, texts } from "./support/scene.js";

test("sealed requests of every size are answered over every transport", async (t) => {
  const scene = await Scene.start(t);
  for (const scheme of SCHEMES) {
    const [alice, bob] = [await scene.keyed({}, scheme), await scene.keyed({}, scheme)];
    const service = await echo(bob);
    for (const size of [0, 23, 24, 256, 70_000, alice.largestPayload]) {
      const payload = new Uint8Array(randomBytes(size));
      assert.deepEqual(await alice.request(service, payload), payload);
      assert.deepEqual(await alice.request(service, payload, { clear: true }), payload);
    }
    const tooLong = alice.send(service, new Uint8Array(alice.largestPayload + 1));
    await fails(tooLong, { status: Status.TOO_LONG, mayHaveArrived: false });
  }
});

test("a message says who sent it, and how", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob, nameless] = [await scene.keyed(), await scene.keyed(), await scene.client()];
  const inbox = await bob.inbox();
  assert.deepEqual(await alice.send(bob.address, "é"), {
    reached: 1,
    isSuccess: true,
    failures: [],
    missedKeys: [],
    isRepeat: false,
  });
  const sealed = await inbox.receive();
  assert.deepEqual([sealed.text(), sealed.from, sealed.sealedBy], ["é", alice.address, alice.address]);
  assert.deepEqual([sealed.sender, sealed.timeToReply], [{ id: alice.id, key: alice.address }, undefined]);
  assert.equal(await sealed.reply("nobody waits"), false);

  await alice.send(bob.id, new DataView(Uint8Array.of(1, 2, 3).buffer, 1));
  const clear = await inbox.receive();
  assert.deepEqual([clear.payload, clear.from, clear.sealedBy], [Uint8Array.of(2, 3), alice.address, undefined]);
  assert.equal(clear.payload.buffer.byteLength, 2);

  await nameless.send(bob.address, "");
  const throwaway = await inbox.receive();
  assert.deepEqual([throwaway.from, throwaway.sender], [`${nameless.id}`, { id: nameless.id }]);
  assert.match(throwaway.sealedBy!, /^k\./);
});

test("messages keep the order of the calls, whatever their size and sealing", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.keyed(), await scene.keyed()];
  const taken = texts(await bob.serve(), 600);
  const buffer = Buffer.alloc(100_000);
  const sends = numbers(600).map((number, index) => {
    buffer.fill(" ").write(number);
    const payload = buffer.subarray(0, index % 10 === 0 ? buffer.length : 5);
    return alice.send(bob.address, payload, { clear: index % 7 === 3, waitForRoom: PATIENCE });
  });
  assert.deepEqual(await taken, numbers(600));
  await Promise.all(sends);
});

test("a failure says why, and whether the message may have arrived", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.keyed(), await scene.keyed()];
  const absent = (await Key.generate()).address;
  await fails(alice.send(absent, "x"), { kind: "refused", status: Status.INVALID_ID, mayHaveArrived: false });
  await fails(alice.send(bob.id, "x"), { status: Status.NO_SERVICE, mayHaveArrived: false, message: /^NO_SERVICE: / });

  const requests = await bob.serve("job");
  const service = `${bob.address}/job`;
  const refusal = fails(alice.request(service, "x"), {
    kind: "remote",
    remoteText: "no\\u{1b}[0m",
    mayHaveArrived: true,
  });
  await (await requests.receive()).replyError("no\x1b[0m");
  await refusal;

  await fails(alice.request(service, "x", { timeout: 30 }), { kind: "timeout", mayHaveArrived: true });
  await requests.receive();
  const abandoned = fails(alice.request(service, "x"), { status: Status.CONNECTION_ERROR, mayHaveArrived: true });
  await requests.receive();
  await bob.close();
  await abandoned;
  await fails(bob.send(alice.id, "x"), { kind: "disconnected", mayHaveArrived: false });
});

test("wrong arguments reject with the cause, and never show a secret", async (t) => {
  const client = await (await Scene.start(t)).keyed();
  const secret = await (await Key.generate()).toPem();
  const mistakes: [Promise<unknown>, RegExp][] = [
    [client.send("bob", "x"), /"bob" is not an address/],
    [client.send(secret, "x"), /^this text is not an address/],
    [client.send(undefined as never, "x"), /is not an address/],
    [client.send(1, { a: 1 } as never), /JSON.stringify/],
    [client.send(1, "x", { confirmed: true } as never), /"confirmed" is not an option/],
    [client.request(1, "x", { timeout: NaN }), /timeout must be a number/],
    [client.keep("1", "x"), /to a key or to a group/],
    [client.keep("g.a", "x", { id: " " }), /not empty/],
    [client.join("g.team"), /no "g." in front/],
    [client.inbox("a b"), /not an endpoint's name/],
    [Promise.all([client.inbox("a"), client.serve("a")]), /already/],
  ];
  await Promise.all(mistakes.map(([call, message]) => fails(call, { kind: "setup", message })));
  assert.throws(() => client.on("message" as never, () => {}), { message: /is no event/ });
});

test("a wait with an unknown option or a wrong signal is an error, and does not go on for ever", async (t) => {
  const scene = await Scene.start(t);
  const client = await scene.client();
  const signal = new AbortController() as never;
  for (const source of [await client.inbox(), await client.watch("team")]) {
    await client.send(client.id, "");
    await fails(source.receive({ timeout: 100 } as never), { kind: "setup", message: /"timeout" is not an option/ });
    await fails(source.receive({ signal }), { kind: "setup", message: /AbortSignal/ });
  }
  await fails(scene.client({ signal }), { kind: "setup", message: /AbortSignal/ });
});

test("a confirmation follows the taking of the message, or its mark if that is held", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.keyed(), await scene.keyed()];
  const [plain, held] = [await bob.inbox(), await bob.inbox("held", { holdConfirmations: true })];
  await fails(alice.send(bob.address, "unread", { confirm: true, timeout: 50 }), { kind: "timeout" });
  const [receipt] = await Promise.all([alice.send(bob.address, "read", { confirm: true }), texts(plain, 2)]);
  assert.equal(receipt.reached, 1);

  const send = () => alice.send(`${bob.address}/held`, "x", { confirm: true });
  const [first, second] = [send(), fails(send(), { kind: "remote", message: /failed/ })];
  const third = fails(send(), { kind: "remote", message: /no longer receives/ });
  (await held.receive()).done();
  (await held.receive()).fail();
  held.close();
  await Promise.all([first, second]);
  await third;
});

test("a group's members get its messages, and a watch follows them", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob, carol] = [await scene.client(), await scene.keyed(), await scene.client()];
  const [asBob, asCarol] = [{ id: bob.id, key: bob.address }, { id: carol.id }];
  const inbox = await bob.inbox();
  await echo(bob);
  await bob.join("team");
  const watch = await alice.watch("team");
  await carol.join("team");
  assert.deepEqual(await alice.members("team"), [asBob, asCarol]);
  assert.equal((await alice.clients()).length, 3);

  const { reached, isSuccess, failures } = await alice.send("g.team", "all");
  assert.deepEqual([reached, isSuccess, failures], [1, false, [{ id: carol.id, status: Status.NO_SERVICE }]]);
  assert.equal((await inbox.receive()).group, "team");
  assert.equal(text(await alice.request("g.team/echo", "any")), "any");
  await Promise.all([alice.send("g.team", "one", { anyMember: true, confirm: true }), inbox.receive()]);

  await carol.leave("team");
  assert.deepEqual(await watch.receive(), { type: "snapshot", members: [asBob] });
  assert.deepEqual(await watch.receive(), { type: "joined", member: asCarol });
  assert.deepEqual(await watch.receive(), { type: "left", member: asCarol });
  watch.close();
  await fails(watch.receive(), { kind: "drained" });
});

test("a watch that is not read lags, and starts again with a snapshot", async (t) => {
  const scene = await Scene.start(t);
  const [watcher, member] = [await scene.client({ inboxLimit: 1000 }), await scene.client()];
  const watch = await watcher.watch("team");
  for (let round = 0; round < 40; round++) {
    await member.join("team");
    await member.leave("team");
  }
  await member.join("team");
  // The reconnection starts the watch at the hub again while it is still lagging here.
  await scene.restart(watcher, member);
  for await (const { type } of watch) if (type === "lagged") break;
  assert.deepEqual(await watch.receive(), { type: "snapshot", members: [{ id: member.id }] });
});

test("neither a listener that throws nor a loop that throws harms the client", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.client(), await scene.keyed({ sealedOnly: true })];
  const logged = t.mock.method(console, "error", () => {});
  bob.on("rejected", () => assert.fail("at once"));
  bob.on("rejected", async () => assert.fail("later"));
  const inbox = await bob.inbox();
  await Promise.all([event(bob, "rejected"), alice.send(bob.id, "clear")]);
  for (const word of ["one", "two"]) await alice.send(bob.address, word);
  await assert.rejects(async () => {
    for await (const message of inbox) throw new Error(message.text());
  }, /one/);
  assert.deepEqual(await texts(inbox, 1), ["two"]);
  assert.equal(logged.mock.callCount(), 2);
});

test("a wait that is given up takes no message", async (t) => {
  const client = await (await Scene.start(t)).client();
  const [inbox, controller] = [await client.inbox(), new AbortController()];
  const [abandoned, patient] = [inbox.receive({ signal: controller.signal }), inbox.receive()];
  controller.abort();
  await assert.rejects(abandoned, { name: "AbortError" });
  await client.send(client.address, "kept");
  assert.equal((await patient).text(), "kept");
});

test("onlyFrom takes what those keys have sealed, and nothing else", async (t) => {
  const scene = await Scene.start(t);
  const [friend, stranger] = [await scene.keyed(), await scene.keyed()];
  const bob = await scene.keyed({ onlyFrom: [friend.address] });
  const service = await echo(bob);
  await fails(stranger.request(service, "x"), { kind: "seal", message: /not sealed by a key that is allowed/ });
  await fails(friend.request(service, "x", { clear: true }), { kind: "remote", message: /only sealed/ });
  assert.equal(text(await friend.request(service, "x")), "x");
});

test("a recipient that has restarted gets messages sealed to its new card", async (t) => {
  const scene = await Scene.start(t);
  const [alice, key] = [await scene.keyed(), await Key.generate()];
  for (const run of ["first", "second"]) {
    const bob = await scene.client({ key });
    const service = await echo(bob);
    // A card that was right a moment ago is tried first, and that refusal says that it is safe to send again.
    const reply = await alice.request(service, run).catch((error) => {
      assert.deepEqual([error.status, error.mayHaveArrived], [Status.STALE_CARD, false]);
      return alice.request(service, run);
    });
    assert.equal(text(reply), run);
    await bob.close();
  }
});
