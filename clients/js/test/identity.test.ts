// Keys, certificates and tokens.

import assert from "node:assert/strict";
import { generateKeyPairSync } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { test } from "node:test";
import { inspect } from "node:util";
import { Key, connect } from "bhub";
import { run } from "./support/hub.js";
import { Scene, echo, event, fails, text } from "./support/scene.js";

const TOKENS_ONLY = "[access]\nanonymous = false\nallow = []";

const p256 = () => generateKeyPairSync("ec", { namedCurve: "P-256" });

test("key files go both ways between this package and bhclient", async (t) => {
  const scene = await Scene.start(t);
  const address = await scene.hub.bhclient("keygen", "made.key");
  assert.equal((await Key.fromPem(scene.hub.read("made.key"))).address, address);

  const sec1 = p256().privateKey.export({ type: "sec1", format: "pem" });
  for (const key of [await Key.generate(), await Key.fromPem(sec1)]) {
    writeFileSync(join(scene.hub.folder, "own.key"), await key.toPem());
    assert.equal(await scene.hub.bhclient("--key", "own.key", "id"), key.address);
    const service = await echo(await scene.client({ key }));
    assert.equal(await scene.hub.bhclient("--key", "own.key", "request", service, "from Rust"), "from Rust");
    assert.equal(inspect(key, { showHidden: true }), `Key { address: '${key.address}' }`);
  }
});

test("PEM text loads as people save it", async (t) => {
  const scene = await Scene.start(t);
  const key = await Key.generate();
  const forms = [
    (pem: string) => `\ufeff${pem.replaceAll("\n", "\r\n")}`,
    (pem: string) => Buffer.from(`\ufeff${pem}`, "utf16le"),
    (pem: string) => Buffer.from(pem, "utf16le").swap16(),
    (pem: string) => Buffer.from(`\ufeff${pem}`, "utf16le").toString(),
    (pem: string) => `my file:\n  ${pem.replaceAll("\n", " \n\t")}`,
    (pem: string) => pem.replaceAll("\n", " "),
    (pem: string) => pem.replaceAll(" ", "\u00a0"),
    (pem: string) => JSON.stringify(pem),
  ];
  for (const save of forms) {
    const client = await scene.client({
      ca: save(scene.hub.read("ca.pem")),
      key: await Key.fromPem(save(await key.toPem())),
    });
    assert.equal(client.address, key.address);
  }
  assert.equal((await scene.client({ ca: scene.hub.read("server.pem") })).connectionState, "connected");
});

test("a key or CA that cannot be used gets its cause, and is never shown", async (t) => {
  const scene = await Scene.start(t);
  const pem = await (await Key.generate()).toPem();
  const pkcs8 = { type: "pkcs8", format: "pem" } as const;
  const mistakes: [string | Uint8Array, RegExp][] = [
    ["", /empty/],
    ["me.key", /not its path/],
    [pem.slice(0, 70), /END line/],
    [pem.replace("MC4", "M*4"), /base64/],
    [pem.replace(/.{8}\n-----END/, "\n-----END"), /damaged/],
    [scene.hub.read("ca.pem"), /holds a certificate/],
    [p256().publicKey.export({ type: "spki", format: "pem" }), /holds a public key/],
    [p256().privateKey.export({ type: "pkcs8", format: "der" }), /DER/],
    [p256().privateKey.export({ ...pkcs8, cipher: "aes-128-cbc", passphrase: "word" }), /encrypted/],
    [
      generateKeyPairSync("ec", { namedCurve: "P-384" }).privateKey.export({ type: "sec1", format: "pem" }),
      /Ed25519 or P-256/,
    ],
    [generateKeyPairSync("x25519").privateKey.export(pkcs8), /Ed25519 or P-256/],
    ["-----BEGIN A".repeat(1 << 18), /END line/],
  ];
  for (const [given, message] of mistakes) {
    assert.doesNotMatch(inspect(await fails(Key.fromPem(given), { kind: "setup", message })), /[\w+/]{50}/);
  }
  await fails(scene.client({ ca: pem }), { kind: "setup", message: /holds no certificate/ });
  await fails(scene.client({ key: pem as never }), { kind: "setup", message: /Key\.fromPem/ });
  await fails(Key.stored(), { kind: "setup", message: /only a browser/ });
});

test("a client certificate admits its holder, and is its identity", async (t) => {
  const scene = await Scene.start(t, { config: 'client_ca = "ca.pem"\ncrl = "revoked.crl"' });
  const issued = await scene.hub.bhd("cert", "issue", "door", "--role", "lock");
  const certificate = { chain: scene.hub.read("door.pem"), key: scene.hub.read("door.key") };
  for (const scheme of ["tls", "wss"] as const) {
    const door = await scene.client({ certificate }, scheme);
    const inbox = await door.inbox();
    await door.send(door.address, "x");
    const { sealedBy, senderName, senderRoles } = await inbox.receive();
    assert.ok(issued.includes(door.address));
    assert.deepEqual([sealedBy, senderName, senderRoles], [door.address, "door", ["lock"]]);
    await fails(scene.client({}, scheme), { kind: "denied", message: /certificate option/ });
  }
  await fails(scene.keyed({ certificate }), { kind: "setup", message: /not that of the client certificate/ });
  const key = p256().privateKey.export({ type: "pkcs8", format: "pem" });
  await fails(scene.client({ certificate: { ...certificate, key } }), { kind: "setup", message: /with that key/ });
});

test("a proof is bound to the TLS connection, and so holds under a name that the hub does not know", async (t) => {
  const scene = await Scene.start(t);
  const [key, { hub }] = [await Key.generate(), scene];
  assert.equal((await scene.connectTo(`localhost:${hub.port("tls")}`, { key })).address, key.address);
  await fails(connect(`tcp://localhost:${hub.port("tcp")}`, { key }), { kind: "denied" });
});

test("a token admits its bearer, and a bad or missing one is explained", async (t) => {
  const scene = await Scene.start(t, { config: TOKENS_ONLY });
  await fails(scene.client({ token: "x" }), { kind: "denied", message: /takes no tokens/ });
  const token = await scene.hub.bhd("token", "issue", "ann");
  await scene.hub.bhd("reload");
  const ann = await scene.keyed({ token: `Bearer ${token}\r\n` });
  assert.equal(text(await ann.request(await echo(ann), "in")), "in");
  await fails(scene.client(), { kind: "denied", message: /a token/ });
  await fails(scene.keyed(), { kind: "denied" });
  const forged = await fails(scene.client({ token: `${token.slice(0, -8)}AAAAAAAA` }), { kind: "denied" });
  assert.ok(!forged.message.includes(token.slice(0, 20)));
  await fails(scene.client({ token: () => assert.fail("no back end") }), {
    message: /cannot get a token: no back end/,
  });
  await fails(scene.client({ token: () => new Promise(() => {}), timeout: 30 }), { kind: "timeout" });
});

test("a token is renewed on the same connection, also after a failure to get one", async (t) => {
  const scene = await Scene.start(t, { config: TOKENS_ONLY });
  const issue = (role: string, life: string) => scene.hub.bhd("token", "issue", "ann", "--role", role, "--for", life);
  const lasting = await issue("renewed", "1h");
  await scene.hub.bhd("reload");
  const sources = [() => issue("first", "4s"), () => assert.fail("not now"), () => lasting];
  const ann = await scene.client({ token: () => sources.shift()!(), reconnect: false });
  const inbox = await ann.inbox();
  assert.match((await event(ann, "tokenNotRenewed"))[0].message, /not now/);
  let roles;
  do {
    await ann.send(ann.id, "");
    roles = (await inbox.receive()).senderRoles;
  } while (roles[0] === "first");
  assert.deepEqual(roles, ["renewed"]);
});

test("a certificate with an RSA key gives an address, and messages to it go in the clear", async (t) => {
  const scene = await Scene.start(t, { config: 'client_ca = "ca.pem"' });
  const request =
    "req -x509 -newkey rsa:2048 -noenc -subj /CN=old -keyout old.key -out old.pem -CA ca.pem -CAkey ca.key";
  await run("openssl", [...request.split(" "), "-addext", "basicConstraints=CA:FALSE"], { cwd: scene.hub.folder });
  const client = await scene.client({
    certificate: { chain: scene.hub.read("old.pem"), key: scene.hub.read("old.key") },
  });
  const service = await echo(client);
  assert.match(client.address, /^k\./);
  await fails(client.request(service, "x"), { message: /clear: true/, mayHaveArrived: false });
  assert.equal(text(await client.request(service, "x", { clear: true })), "x");
});
