// What a hub can make a client hold: marks that it does not answer, and the names and roles of senders.

import assert from "node:assert/strict";
import { type TestContext, test } from "node:test";
import { setImmediate } from "node:timers/promises";
import { type Kept, Key } from "bhub";
import { Client } from "../src/api/client.js";
import { Connection } from "../src/connection/connection.js";
import { BhubError } from "../src/error.js";
import { Dispatcher } from "../src/session/dispatch.js";
import { Mailbox } from "../src/session/mailbox.js";
import { Session, type Settings } from "../src/session/session.js";
import type { Transport } from "../src/transport/transport.js";
import { type Frame, Proxy } from "./support/proxy.js";
import { Scene, event } from "./support/scene.js";

const NO_MARK = { kind: "protocol", message: "the hub keeps sending mail, and stores no mark" };

/** A session with no hub, so that a test can make millions of marks. `link` gives it a new connection. */
function withoutHub(t: TestContext) {
  const session = new Session({ inboxLimit: 1 << 20 } as Settings);
  t.after(() => session.end(new BhubError("disconnected", "the test is over")));
  const link = () => {
    const transport = { isFramed: false, backlog: () => 0, listen() {}, write() {}, end() {}, destroy() {} };
    const connection = new Connection(transport as Transport, session, 60_000, (made) => new Dispatcher(session, made));
    t.after(() => connection.fail(new BhubError("disconnected", "the test is over")));
    session.link = connection;
    session.marks.sendAll();
    return connection;
  };
  return { session, marks: session.marks, client: new Client(session), link };
}

test("marks that are never stored are forgotten, and every flush that waits fails", async (t) => {
  for (const isDone of [true, false]) {
    const { marks, client, link } = withoutHub(t);
    const connection = link();
    const mark = (seq: number) => (isDone ? marks.done("e", seq) : marks.failed({ ept: "e", seq, snd: 2, rev: seq }));
    mark(0);
    const flushes = [client.flushMarks(), client.flushMarks()].map((flush) => assert.rejects(flush, NO_MARK));
    let count = 1;
    while (!connection.error && count < (isDone ? 9e6 : 6e5)) mark(count++);
    assert.equal(connection.error?.message, NO_MARK.message);
    assert.ok(count > (64 << 20) / 256, "there is room for a mark for each message of a default mailbox");
    await Promise.all(flushes);
    await setImmediate();
    assert.ok(!link().hasCalls);
    await client.flushMarks();
  }
});

test("unstored marks count across connections, and their loss fails the next flush", async (t) => {
  const { marks, client, link } = withoutHub(t);
  let error: BhubError | undefined;
  for (let round = 0; round < 9 && !error; round++) {
    const connection = link();
    for (let seq = 0; seq < 1e6 && !connection.error; seq++) marks.done("e", seq);
    error = connection.error;
    connection.fail(new BhubError("disconnected", "the hub closed the connection"));
    await setImmediate();
  }
  assert.equal(error?.message, NO_MARK.message);
  await assert.rejects(client.flushMarks(), NO_MARK);
  await client.flushMarks();
});

test("a hub that never repeats what has failed loses the connection", (t) => {
  const { session, link } = withoutHub(t);
  const connection = link();
  const mailbox = new Mailbox(session, "e", new Uint8Array(), undefined as never);
  const kept = { id: new Uint8Array(16) } as unknown as Kept;
  let seq = 0;
  for (; !connection.error; seq++) {
    mailbox.mark({ mailbox, kept, seq, sender: seq, revision: 0, expires: Infinity, isUnmarked: true }, false);
  }
  assert.match(connection.error.message, /none of what has failed/);
  assert.equal(seq, (64 << 20) / 256 + 1);
});

test("marks that are stored no longer count", async (t) => {
  const { marks, client, link } = withoutHub(t);
  const connection = link();
  t.mock.method(connection, "call", async () => ({}));
  for (let round = 0; round < 9; round++) {
    for (let seq = 0; seq < 1e6; seq++) marks.done("e", seq);
    await client.flushMarks();
  }
  assert.equal(connection.error, undefined);
});

/** The frames of one empty message from a sender with these roles. */
const withRoles = {
  KI: (seq: number, rol: string): Frame[] => [{ KI: { seq, mid: new Uint8Array(16), flg: 4, rev: 2 ** 40, rol } }],
  // The first message finds no inbox, and the roles still count for the second.
  MI: (_: number, rol: string): Frame[] => [
    { SI: { src: 2, rol } },
    { MI: { src: 2, flg: 4, ept: "closed" } },
    { MI: { src: 2, flg: 4 } },
  ],
};

const longRoles = (number: number) => `${number}`.padEnd(4096, "r");

async function ownerBehindProxy(t: TestContext) {
  const scene = await Scene.start(t);
  const hub = await Proxy.start(t, scene.hub.port("tcp"));
  const owner = await scene.connectTo(hub.url, { key: await Key.generate(), inboxLimit: 1 << 10 });
  return { hub, owner, inbox: await owner.mailbox() };
}

for (const [command, frames] of Object.entries(withRoles)) {
  test(`roles in ${command} count towards what a hub may send beyond its credit`, async (t) => {
    const { hub, owner } = await ownerBehindProxy(t);
    const left = event(owner, "disconnected");
    for (let seq = 0; seq < 40_000 && owner.connectionState === "connected"; seq++) {
      hub.tell(...frames(seq, longRoles(seq)));
      if (seq % 500 === 0) await owner.ping().catch(() => {});
    }
    hub.cut();
    assert.match((await left)[0].message, /far more than its credit/);
  });
}

test("roles take no credit, count once if they are equal, and no longer count once they are read", async (t) => {
  const { hub, owner, inbox } = await ownerBehindProxy(t);
  let credit = 0;
  hub.on("ak", ({ n, ept }) => ((credit += ept === "" ? n : 0), []));
  for (let seq = 0; seq < 18_000; seq++) hub.tell(...withRoles.KI(seq, longRoles(seq % 2)));
  for (let seq = 0; seq < 500; seq++) hub.tell(...withRoles.MI(seq, longRoles(seq)));
  await owner.ping();
  for (let count = 0; count < 18_500; count++) assert.equal((await inbox.receive()).senderRoles[0].length, 4096);
  await owner.ping();
  assert.equal(credit, 18_500 * 256);

  const { session } = withoutHub(t);
  for (let number = 0; number < 40_000; number++) {
    const details = { nam: "n", rol: longRoles(number) };
    session.credit.arrived(undefined, 256, details);
    session.credit.taken(undefined, 256, details);
  }
});
