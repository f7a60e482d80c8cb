// A recipient's memory of what it has opened stays bounded.

import assert from "node:assert/strict";
import { test } from "node:test";
import { EMPTY, toBigEndian } from "../src/bytes.js";
import { generateIdentity } from "../src/identity/identity.js";
import { Opener, Sealer } from "../src/identity/seal.js";
import { writeStamp } from "../src/identity/stamp.js";

test("a recipient that remembers too much makes a new card, and still knows a replay", async () => {
  const [owner, sender] = [await generateIdentity(false), await generateIdentity(false)];
  let publish!: (card: Uint8Array<ArrayBuffer>) => void;
  const published = new Promise<Uint8Array<ArrayBuffer>>((resolve) => (publish = resolve));
  const opener = await Opener.create(owner, publish);
  const open = async (sealer: Sealer, serial: number) => {
    const label = { mid: writeStamp({ run: toBigEndian(1, 6), serial, ttl: 0, proved: true }), flags: 0, endpoint: "" };
    return opener.open(label, await sealer.seal(label, EMPTY));
  };
  const old = await Sealer.create(sender, opener.card, owner.address);
  const [first, underWay] = [await open(old, 5), await open(old, 6)];
  opener.accept(first);
  for (let other = 0; other < 16 << 10; other++) opener.accept({ ...first, enc: `${other}`, stamp: undefined });

  const renewed = await Sealer.create(sender, await published, owner.address);
  assert.notDeepEqual(renewed.card, old.card);
  const [replayed, next] = [await open(renewed, 5), await open(renewed, 7)];
  assert.throws(() => opener.accept(replayed), /delivered before/);
  opener.accept(underWay);
  opener.accept(next);
  assert.throws(() => opener.accept(first), /delivered before/);
});

test("a message opens after two changes of card, and not after three", async () => {
  const owner = await generateIdentity(false);
  let publish!: (card: Uint8Array<ArrayBuffer>) => void;
  const opener = await Opener.create(owner, (card) => publish(card));
  const label = { mid: new Uint8Array(16), flags: 0, endpoint: "" };
  const { card } = opener;
  const seal = async () => (await Sealer.create(owner, card, owner.address)).seal(label, EMPTY);
  let others = 0;
  // The others all seal to the first card, which must not fill up.
  const change = async () => {
    const [published, opened] = [new Promise((resolve) => (publish = resolve)), await opener.open(label, await seal())];
    for (let other = 0; other < 16 << 10; other++) opener.accept({ ...opened, enc: `${others++}` });
    await published;
  };
  const [late, later] = [await seal(), await seal()];
  await change();
  await change();
  opener.accept(await opener.open(label, late));
  await change();
  await assert.rejects(opener.open(label, later), /another recipient/);
});
