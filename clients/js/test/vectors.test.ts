// Every section of the test vectors that all the clients share.

import assert from "node:assert/strict";
import { readFileSync } from "node:fs";
import { join } from "node:path";
import { type TestContext, test } from "node:test";
import { parseAddress } from "../src/address.js";
import { type Bytes, concat, fromBase64, fromHex, toHex, utf8 } from "../src/bytes.js";
import { LASTING, LIVE, cardId, makeCard, verifyCard } from "../src/identity/card.js";
import { cipherKey, countedNonce, encrypt } from "../src/identity/cipher.js";
import { setUpSender } from "../src/identity/hpke.js";
import { type Identity, identityFromDer, proofStatement, sign, verify, writeSigned } from "../src/identity/identity.js";
import { MailOpener, MailSealer } from "../src/identity/mail-seal.js";
import { Opener, Sealer, openResponse, sealResponse } from "../src/identity/seal.js";
import { readStamp, writeStamp } from "../src/identity/stamp.js";
import { keptId } from "../src/session/kept-sends.js";
import { FrameReader } from "../src/wire/frame-reader.js";
import { FrameWriter } from "../src/wire/frame-writer.js";
import { decodeFrame } from "../src/wire/frames.js";
import { CHECKOUT } from "./support/hub.js";

type Vector = Record<string, any>;

const vectors: Record<string, Vector[]> = JSON.parse(
  readFileSync(join(CHECKOUT, "tests/vectors/vectors.json"), "utf8"),
  (_, value) => (value?.hex === undefined ? value : fromHex(value.hex)),
);
const tested = ["about"];

function section(name: string, check: (vector: Vector, context: TestContext) => unknown): void {
  tested.push(name);
  test(name, async (context) => {
    assert.ok(vectors[name].length > 0);
    for (const [index, vector] of vectors[name].entries()) {
      try {
        await check(vector, context);
      } catch (cause) {
        throw new Error(`vector ${index}: ${vector.name}`, { cause });
      }
    }
  });
}

const find = (name: string, field: string, value: string) => vectors[name].find((vector) => vector[field] === value)!;
const counting = (first: number) => Uint8Array.from({ length: 32 }, (_, index) => first + index);
const isRepeatable = (key: string) => find("keys", "name", key).type === "ed25519";
const labelOf = ({ mid, flg, endpoint }: Vector) => ({ mid: fromHex(mid), flags: flg, endpoint });

async function identity(name: string): Promise<Identity> {
  const secret = counting(find("keys", "name", name).first_byte);
  const block = isRepeatable(name)
    ? { label: "PRIVATE KEY", der: concat(fromHex("302e020100300506032b657004220420"), secret) }
    : { label: "EC PRIVATE KEY", der: concat(fromHex("30250201010420"), secret) };
  return (await identityFromDer(block))!;
}

/** Has the next X25519 key that is generated be the one that counts from this byte. */
async function fixNextKey(context: TestContext, first: number): Promise<void> {
  const pkcs8 = concat(fromHex("302e020100300506032b656e04220420"), counting(first));
  const privateKey = await crypto.subtle.importKey("pkcs8", pkcs8, "X25519", true, ["deriveBits"]);
  const raw = fromBase64((await crypto.subtle.exportKey("jwk", privateKey)).x!);
  const publicKey = await crypto.subtle.importKey("raw", raw, "X25519", true, []);
  context.mock.method(crypto.subtle, "generateKey", async () => ({ privateKey, publicKey }), { times: 1 });
}

/** A recipient with the very card of the vectors, whose signature is replayed if it is ECDSA. */
async function opener(context: TestContext, name: string): Promise<Opener> {
  const [owner, { card, x25519_first_byte }] = [await identity(name), find("cards", "owner", name)];
  await fixNextKey(context, x25519_first_byte);
  if (!isRepeatable(name)) {
    const der = fromHex(card).subarray(33 + 1 + 91 + 1);
    const halves = [der.subarray(4, 4 + der[3]), der.subarray(6 + der[3])];
    const plain = concat(...halves.map((half) => concat(new Uint8Array(32), half).subarray(-32)));
    context.mock.method(crypto.subtle, "sign", async () => plain.buffer, { times: 1 });
  }
  const made = await Opener.create(owner, () => {});
  assert.equal(toHex(made.card), card);
  return made;
}

/** The frames that the reader hands on when the bytes come in pieces of this size. */
function read(bytes: Bytes, size: number): unknown[] {
  const frames: unknown[] = [];
  const reader = new FrameReader({
    receipt: (id, cnt) => frames.push({ bhubver: 1, id, MS: { sta: 0, cnt } }),
    message(fields) {
      const MI = Object.fromEntries(Object.entries(fields).filter(([, value]) => value !== undefined));
      frames.push({ bhubver: 1, id: decodeFrame(bytes).id, MI });
    },
    frame: (frame) => frames.push(frame),
  });
  reader.hasHello = true;
  for (let at = 0; at < bytes.length; at += size) reader.push(bytes.subarray(at, at + size));
  return frames;
}

/** The frame as this client holds it: lists for maps, and without the fields that it has no use for. */
function asHeld(frame: Vector): Vector {
  const held = structuredClone(frame);
  for (const body of [held.MS, held.RR]) {
    if (body?.csm) body.csm = Object.entries(body.csm).map(([id, status]) => ({ id: +id, status }));
    if (body?.ksm) body.ksm = Object.entries(body.ksm).map(([key, status]) => ({ key, status }));
  }
  delete held.LR?.o;
  delete held.RR?.sta;
  delete held.ER?.off;
  return held;
}

function readsAsGiven({ cbor, frame }: Vector): void {
  const twice = fromHex(cbor + cbor);
  for (const size of [1, 2, 7, 30, twice.length]) assert.deepEqual(read(twice, size), [asHeld(frame), asHeld(frame)]);
}

function isRefused({ cbor }: Vector): void {
  for (const size of [1, cbor.length]) assert.throws(() => read(fromHex(cbor), size), { kind: "protocol" });
}

section("frames_to_hub", ({ frame: { id, ...commands }, cbor }) => {
  const writer = new FrameWriter();
  writer.frame(id, commands);
  assert.equal(toHex(writer.take()), cbor);
  if (!commands.ms || commands.ms.ret) return;
  writer.send(id, { skp: false, laz: false, ...commands.ms, dst: utf8(commands.ms.dst) });
  assert.equal(toHex(writer.take()), cbor);
});
section("frames_from_hub", readsAsGiven);
section("frames_accepted", readsAsGiven);
section("frames_ignored", ({ cbor }) => {
  const commands = read(fromHex(cbor + cbor), 3).map((frame) => Object.keys(frame!).slice(2));
  assert.deepEqual(commands, [[], []]);
});
section("frames_refused", isRefused);
section("frames_past_limits", isRefused);

section("addresses", ({ text, endpoint, key, group }) => {
  assert.deepEqual(parseAddress(text), { text, bytes: utf8(text), endpoint, key, isGroup: !!group });
});
section("bad_addresses", ({ text }) => assert.throws(() => parseAddress(text), { kind: "setup" }));

section("keys", async ({ name, spki, address }) => {
  const key = await identity(name);
  assert.deepEqual([toHex(key.publicKey), key.address], [spki, address]);
});

section("proofs", async ({ key, nonce, exporter, dialled, statement, signature }) => {
  const [signer, signed] = [await identity(key), proofStatement(fromHex(nonce), dialled ?? fromHex(exporter))];
  const own = await sign(signer, signed);
  assert.equal(toHex(signed), statement);
  if (isRepeatable(key)) assert.equal(toHex(own), signature);
  for (const candidate of [own, fromHex(signature)]) {
    assert.equal(await verify({ publicKey: signer.publicKey, signature: candidate }, signed), signer.address);
  }
});

section("stamps", ({ run, serial, ttl, proved, mid, ttl_read }) => {
  assert.equal(toHex(writeStamp({ run: fromHex(run), serial, ttl, proved })), mid);
  assert.deepEqual(readStamp(fromHex(mid)), { run: fromHex(run), serial, ttl: ttl_read, proved });
});
section("not_stamps", ({ mid }) => assert.equal(readStamp(fromHex(mid)), undefined));
section("kept_ids", async ({ name, mid }) => assert.equal(toHex(await keptId(name)), mid));

section("cards", async ({ owner, x25519_public, card, id }, context) => {
  await opener(context, owner);
  assert.equal(toHex(await verifyCard(LIVE, fromHex(card), (await identity(owner)).address)), x25519_public);
  assert.equal(toHex(await cardId(fromHex(card))), id);
});
section("lasting_cards", async ({ owner, x25519_public, card }) => {
  const key = await identity(owner);
  assert.equal(toHex(key.mailKey.publicKey), x25519_public);
  assert.equal(toHex(await verifyCard(LASTING, fromHex(card), key.address)), x25519_public);
  if (isRepeatable(owner)) assert.equal(toHex(await makeCard(LASTING, key, key.mailKey.publicKey)), card);
});
section("bad_cards", ({ card, address }) => assert.rejects(verifyCard(LIVE, fromHex(card), address), { kind: "seal" }));
section("bad_lasting_cards", ({ card, address }) =>
  assert.rejects(verifyCard(LASTING, fromHex(card), address), { kind: "seal" }),
);

section("live_seals", async (vector, context) => {
  const [sender, label] = [await identity(vector.sender), labelOf(vector)];
  const recipient = await opener(context, vector.recipient);
  const opened = await recipient.open(label, fromHex(vector.msg));
  recipient.accept(opened);
  assert.deepEqual([toHex(opened.payload), opened.sender], [vector.payload, sender.address]);
  if (isRepeatable(vector.sender) && vector.n < 1000) {
    await fixNextKey(context, vector.ephemeral_first_byte);
    const sealer = await Sealer.create(sender, recipient.card, (await identity(vector.recipient)).address);
    const sealed = await Promise.all(Array.from({ length: vector.n }, () => sealer.seal(label, opened.payload)));
    assert.equal(toHex(sealed.at(-1)!), vector.msg);
  }
  for (const { flg, nonce, payload, msg } of vector.responses) {
    assert.equal(toHex(await openResponse(opened.replyKey, label.mid, flg, fromHex(msg))), payload);
    context.mock.method(crypto, "getRandomValues", () => fromHex(nonce), { times: 1 });
    assert.equal(toHex(await sealResponse(opened.replyKey, label.mid, flg, fromHex(payload))), msg);
  }
});

async function opens(recipient: Opener, vector: Vector): Promise<boolean> {
  try {
    recipient.accept(await recipient.open(labelOf(vector), fromHex(vector.msg)));
    return true;
  } catch (error) {
    assert.equal((error as { kind: string }).kind, "seal");
    return false;
  }
}

section("bad_live_seals", async (vector, context) =>
  assert.ok(!(await opens(await opener(context, vector.recipient), vector))),
);
section("live_sequences", async ({ recipient, messages }, context) => {
  const sameRecipient = await opener(context, recipient);
  for (const message of messages) assert.equal(await opens(sameRecipient, message), message.opens);
});
section("bad_responses", async ({ reply_key, mid, flg, msg }) =>
  assert.rejects(openResponse(await cipherKey(fromHex(reply_key)), fromHex(mid), flg, fromHex(msg))),
);

section("kept_seals", async (vector, context) => {
  const { sent, expires, proved, endpoint, made } = vector;
  const [sender, owner, mid] = [await identity(vector.sender), await identity(vector.owner), fromHex(vector.mid)];
  const payload = fromHex(vector.payload);
  const opened = await new MailOpener(owner).open(mid, endpoint, fromHex(vector.msg));
  assert.deepEqual(opened, { sender: sender.address, isProved: proved, sent, expires, payload });
  if (!isRepeatable(vector.sender) || vector.n > 1000) return;
  // A set-up is made with its first message, so a vector's first has that time as well as its own.
  await fixNextKey(context, vector.ephemeral_first_byte);
  const sealer = new MailSealer(sender, proved, owner.address, owner.mailKey.publicKey);
  let sealed = await sealer.seal(mid, endpoint, { sent: made, expires }, payload);
  for (let count = 2; count <= vector.n; count++) sealed = await sealer.seal(mid, endpoint, { sent, expires }, payload);
  const compared = vector.n > 1 || sent === made ? sealed.length : sealed.length - payload.length - 32;
  assert.equal(toHex(sealed.subarray(0, compared)), vector.msg.slice(0, 2 * compared));
});
section("bad_kept_seals", async ({ owner, mid, endpoint, msg }) =>
  assert.rejects(new MailOpener(await identity(owner)).open(fromHex(mid), endpoint, fromHex(msg)), { kind: "seal" }),
);

test("the times of a kept seal are compared exactly past 2^53", async () => {
  const [key, mid] = [await identity(vectors.kept_seals[0].owner), new Uint8Array(16)];
  const bigEndian = (value: bigint) => fromHex(value.toString(16).padStart(16, "0"));
  const open = async (made: bigint, sent: bigint) => {
    const info = concat("bhub mail v1\0", fromBase64(key.address.slice(2)), key.mailKey.publicKey, key.publicKey);
    const { enc, exportKey } = await setUpSender(key.mailKey.publicKey, info);
    const terms = concat(enc, bigEndian(made), [1]);
    const signed = await writeSigned(key, concat(info, terms));
    const clear = concat([LASTING.version], terms, signed, ...[1n, sent, 0n].map(bigEndian));
    const body = await encrypt(await exportKey("bhub mail"), countedNonce(1), concat(clear, mid), utf8("x"));
    return new MailOpener(key).open(mid, "", concat(clear, body));
  };
  const made = 2n ** 63n + 9n;
  await open(made, made);
  await assert.rejects(open(made, made - 9n), { kind: "seal" });
  await open(made, made + 3_600_000n);
  await assert.rejects(open(made, made + 3_600_001n), { kind: "seal" });
});

test("no section is left out", () => assert.deepEqual(new Set(Object.keys(vectors)), new Set(tested)));

test("damaged frames are read alike by the fast path and the general one, or refused by both", () => {
  const outcome = (bytes: Bytes, size: number) => {
    try {
      return read(bytes, size).slice(0, 1);
    } catch (error) {
      assert.equal((error as { kind: string }).kind, "protocol");
      return "refused";
    }
  };
  for (const { cbor } of vectors.frames_from_hub.filter(({ frame }) => frame.MI || frame.MS)) {
    for (let at = 0; at < cbor.length / 2; at++) {
      for (const bit of [1, 4, 0x10, 0x20, 0x80]) {
        const damaged = fromHex(cbor);
        damaged[at] ^= bit;
        assert.deepEqual(outcome(damaged, damaged.length), outcome(damaged, 1), toHex(damaged));
      }
    }
  }
});
