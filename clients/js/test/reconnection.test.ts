// Finding a hub, losing it, and coming back.

import assert from "node:assert/strict";
import dns from "node:dns";
import { test } from "node:test";
import { Key, Status, connect } from "bhub";
import { Proxy, listen } from "./support/proxy.js";
import { PATIENCE, Scene, echo, event, fails, numbers, text, texts } from "./support/scene.js";

test("after a restart of the hub, endpoints, groups and watches are back", async (t) => {
  const scene = await Scene.start(t);
  const [alice, bob] = [await scene.keyed({}, "ws"), await scene.keyed()];
  const [inbox, service] = [await bob.inbox(), await echo(bob)];
  await Promise.all([bob.join("team"), bob.join("former")]);
  const watch = await bob.watch("empty");
  await watch.receive();
  await alice.send(bob.address, "before");
  await bob.request(service, "");

  await scene.crash(alice, bob);
  assert.equal(alice.connectionState, "reconnecting");
  await fails(alice.send(bob.address, "x"), { kind: "disconnected", mayHaveArrived: false });
  await fails(alice.send(bob.id, "x", { waitForConnection: PATIENCE }), { kind: "disconnected" });
  await fails(alice.send(bob.address, "x", { waitForConnection: 20 }), { kind: "disconnected", mayHaveArrived: false });
  await bob.leave("former");
  const held = numbers(50).map((number) => bob.send(bob.address, number, { waitForConnection: PATIENCE }));
  const back = event(bob, "reconnected");
  await scene.hub.start();
  assert.deepEqual(await back, [bob.address]);
  await Promise.all([...held, alice.connected()]);

  await alice.send("g.team", "after");
  assert.deepEqual(
    (await texts(inbox, 52)).filter((word) => word !== "after"),
    ["before", ...numbers(50)],
  );
  assert.equal(text(await alice.request(service, "again")), "again");
  assert.deepEqual(await watch.receive(), { type: "snapshot", members: [] });
  assert.deepEqual(await alice.members("former"), []);
});

test("a message with no receipt is in doubt, and is not sent again", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [alice, bob] = [await scene.connectTo(proxy.url), await scene.keyed()];
  const inbox = await bob.inbox();
  void proxy.steal("MS").then(() => proxy.cut());
  const options = { waitForConnection: PATIENCE };
  await fails(alice.send(bob.address, "once", options), { kind: "disconnected", mayHaveArrived: true });
  await alice.send(bob.address, "next", options);
  assert.deepEqual(await texts(inbox, 2), ["once", "next"]);
});

test("what the hub no longer allows ends by itself, and the client goes on", async (t) => {
  const scene = await Scene.start(t);
  const client = await scene.keyed();
  const [mail, watch] = [await client.mailbox(), await client.watch("team")];
  await Promise.all([client.join("team"), watch.receive(), watch.receive()]);
  scene.hub.options = { config: '[[access.group]]\nname = "other"\njoin = ["*"]', hasMailboxes: false };
  const [[group]] = await Promise.all([event(client, "expelled"), scene.restart(client)]);
  assert.equal(group, "team");
  await fails(watch.receive(), { status: Status.DENIED });
  await fails(mail.receive(), { status: Status.UNSUPPORTED, message: /no mailboxes/ });
  await fails(client.keep(client.address, "x"), { status: Status.UNSUPPORTED, message: /no mailboxes/ });
});

test("a client that is kicked ends, and its loops throw", async (t) => {
  const scene = await Scene.start(t);
  const client = await scene.client();
  const loop = fails((await client.inbox())[Symbol.asyncIterator]().next(), { kind: "denied" });
  await scene.hub.bhd("kick", client.address);
  assert.equal((await client.closed()).kind, "denied");
  await Promise.all([loop, fails(client.connected(), { kind: "denied" })]);
});

test("a hub that falls silent is given up, and an idle client stays", async (t) => {
  const scene = await Scene.start(t, { config: '[limits]\ndead_peer_timeout = "1s"' });
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [idle, client] = [await scene.client({ reconnect: false }), await scene.connectTo(proxy.url)];
  for (const command of ["PI", "OK"]) proxy.on(command, () => []);
  assert.match((await event(client, "disconnected"))[0].message, /silent for 1000 ms/);
  proxy.on("OK");
  await client.connected();
  assert.ok((await idle.ping()) > 0);
});

test("a call does not time out while its answer is still arriving", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [alice, service] = [await scene.connectTo(proxy.url), await echo(await scene.client())];
  const stolen = proxy.steal("MI");
  const reply = alice.request(service, "slow", { timeout: 1500 });
  await proxy.trickle((await stolen)[0], 2200);
  assert.equal(text(await reply), "slow");
});

test("several hubs are tried in turn, and waitForHub waits for the first", async (t) => {
  const scene = await Scene.start(t);
  const hangsUp = await listen(t, (socket) => socket.destroy());
  assert.equal((await scene.connectTo(`${hangsUp}, ${scene.hub.url()}`)).connectionState, "connected");

  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  proxy.once("hi", () => (proxy.cut(), []));
  assert.equal((await scene.connectTo(proxy.url, { waitForHub: true })).connectionState, "connected");
  await assert.rejects(connect(hangsUp, { waitForHub: true, signal: AbortSignal.timeout(50) }), {
    name: "TimeoutError",
  });
});

test("a failure to connect names the cause and the fix", async (t) => {
  const scene = await Scene.start(t);
  const { hub } = scene;
  const at = (scheme: string, listener: "tls" | "tcp" | "wss" | "ws") => `${scheme}://127.0.0.1:${hub.port(listener)}`;
  await fails(connect(hub.url()), { kind: "certificate", message: /ca\.pem as the ca option/ });
  await fails(connect(hub.url("wss")), { kind: "certificate" });
  await fails(scene.connectTo(at("tcp", "tls")), { kind: "protocol", message: /expects TLS/ });
  await fails(scene.connectTo(at("tls", "tcp")), { kind: "tls", message: /tcp:\/\// });
  await fails(scene.connectTo(at("tls", "wss")), { kind: "protocol", message: /wss:\/\// });
  await fails(scene.connectTo(at("wss", "tls")), { kind: "unreachable", message: /did not accept a WebSocket/ });
  await fails(connect("http://127.0.0.1:0"), { kind: "setup", message: /tls:\/\// });
  await fails(connect("ws://ann:secret@127.0.0.1:0"), { kind: "setup", message: /^this text .* token option$/ });
  await fails(connect(`eyJ${"a".repeat(70)}.b.c`), { kind: "setup", message: /^this text is not a hub's address/ });

  const silent = await listen(t, () => {});
  for (const scheme of ["tcp", "tls", "ws"]) {
    await fails(connect(silent.replace("tcp", scheme), { timeout: 50 }), { kind: "timeout" });
  }
  await hub.kill();
  await fails(scene.client(), { kind: "unreachable", message: /^cannot connect to 127\.0\.0\.1:\d+: nothing listens/ });
});

test("a loop that tries again at once lets the client reconnect, and close", async (t) => {
  const scene = await Scene.start(t);
  const client = await scene.keyed();
  const calls = [
    () => client.send("g.team", "x"),
    () => client.request(client.address, "x"),
    () => client.keep(client.address, "x", { waitForConnection: 0 }),
    () => client.inbox(),
    () => client.joinLasting("team"),
    () => client.join("team"),
    () => client.members("team"),
    () => client.watch("team"),
    () => client.ping(),
  ];
  const checkThatTimersRun = async () => {
    for (const call of calls) {
      let hasRun = false;
      setTimeout(() => (hasRun = true));
      await fails(call(), { kind: "disconnected", mayHaveArrived: false });
      assert.ok(hasRun, `${call}`);
    }
  };
  await scene.crash(client);
  await checkThatTimersRun();
  await client.close();
  await checkThatTimersRun();
});

test("a kept message that may not wait for the connection fails without one", { timeout: PATIENCE }, async (t) => {
  const scene = await Scene.start(t);
  const client = await scene.keyed();
  await client.mailbox();
  await client.keep(client.address, "x", { waitForConnection: 0 });
  await scene.crash(client);
  await fails(client.keep(client.address, "x", { waitForConnection: 0 }), { kind: "disconnected" });
});

test("an inbox keeps the order of a key's clear messages when their sender reconnects", async (t) => {
  const scene = await Scene.start(t);
  const proxy = await Proxy.start(t, scene.hub.port("tcp"));
  const [alice, bob] = [await scene.connectTo(proxy.url, { key: await Key.generate() }), await scene.keyed()];
  const inbox = await bob.inbox();
  for (const number of numbers(40)) {
    if (number === "30") await Promise.all([event(alice, "reconnected"), proxy.cut()]);
    await alice.send(bob.address, number, { clear: true });
    await bob.ping();
  }
  assert.deepEqual(await texts(inbox, 40), numbers(40));
});

test("a host's first address is not given up after a quarter of a second", async (t) => {
  const scene = await Scene.start(t);
  // The hub does not listen at the second. A busy program stands in for a long round trip.
  const addresses = ["127.0.0.1", "127.0.0.2"].map((address) => ({ address, family: 4 }));
  t.mock.method(dns, "lookup", (_name: string, _options: object, found: (error: null, all: object[]) => void) =>
    setImmediate(() => {
      found(null, addresses);
      Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 400);
    }),
  );
  assert.equal((await scene.connectTo(`localhost:${scene.hub.port("tls")}`)).connectionState, "connected");
});
