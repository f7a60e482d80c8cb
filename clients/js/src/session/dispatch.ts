// Hands what the hub sends unasked to calls, inboxes and watches, and opens what is sealed.

import type { Kept } from "../api/types.js";
import { type Bytes, EMPTY, fromUtf8, toHex } from "../bytes.js";
import type { Call } from "../connection/call.js";
import type { Connection, Indications } from "../connection/connection.js";
import { BhubError, Status, printable, refused } from "../error.js";
import type { CipherKey } from "../identity/cipher.js";
import type { OpenedMail } from "../identity/mail-seal.js";
import { type Opened, openResponse } from "../identity/seal.js";
import { HOUR, now } from "../time.js";
import { CLEAR, CONFIRM, type Commands, ERROR, type Frame, MESSAGE_WEIGHT, REQUEST, RESPONSE } from "../wire/frames.js";
import { ENDPOINT_CLOSED, type Endpoint, type Received } from "./endpoint.js";
import { CONTACT_WEIGHT } from "./group-watch.js";
import type { ReplyTo } from "./responses.js";
import type { Session } from "./session.js";

type Incoming = Commands["MI"];

const NO_ID = new Uint8Array(16);

/** The most relays that are kept for a default inbox which may never be opened. */
const MOST_EARLY = 16 << 10;

/** The latest time that a Date can hold. */
const LAST_DATE = 8.64e15;

const dateAt = (milliseconds: number) => new Date(Math.min(milliseconds, LAST_DATE));
const badSeal = (why: string, mayHaveArrived = false) => new BhubError("seal", why, { mayHaveArrived });
const remoteText = (payload: Bytes) => printable(fromUtf8(payload.subarray(0, 4096)), 4096);

export class Dispatcher implements Indications {
  /** The last sender that the hub has told of. */
  #lastSender: Commands["SI"] | undefined;

  constructor(
    private readonly session: Session,
    private readonly connection: Connection,
  ) {}

  indication({ MI, RI, SI, KI, KE, MF, PR }: Frame): void {
    if (SI) this.#lastSender = SI;
    if (MI) this.message(MI);
    if (RI) this.message({ ...RI, flg: CLEAR }, true);
    if (KI) this.#mail(KI);
    if (KE) this.#mailboxChange(KE);
    if (MF) this.connection.takeAwaiting(MF.mid)?.reject(refused(MF.sta, "the recipient left without answering", true));
    if (PR) this.#presence(PR);
  }

  message(incoming: Incoming, isRelay = false): void {
    const { flg: flags = 0, ept = "", mid = NO_ID, msg = EMPTY, src } = incoming;
    if (flags & RESPONSE) return this.#response(mid, flags, msg);
    const { endpoints, credit, arrivals, opener, settings } = this.session;
    const endpoint = endpoints.get(ept);
    const received: Received = {
      turn: incoming.key ?? src,
      sequence: undefined,
      id: src,
      key: incoming.key,
      from: incoming.key,
      details: this.#lastSender?.src === src ? this.#lastSender : undefined,
      group: incoming.grp || undefined,
      payload: msg,
      sealedBy: undefined,
      replyTo: undefined,
      delivery: undefined,
      weight: msg.length + MESSAGE_WEIGHT,
    };
    credit.arrived(endpoint, received.weight, received.details);
    if (flags & CLEAR && !settings.sealedOnly) {
      received.replyTo = this.#replyTo(incoming, incoming.ttl, undefined);
      if (arrivals.length === 0) this.#deliver(endpoint, received, isRelay);
      else arrivals.afterAll(() => this.#deliver(endpoint, received, isRelay));
      return;
    }
    const reject = (error: BhubError) => {
      credit.taken(endpoint, received.weight, received.details);
      this.session.emit("rejected", error, src);
      const replyTo = this.#replyTo(incoming, incoming.ttl, undefined);
      this.session.responses.decline(replyTo, `the message was rejected: ${error.message}`);
    };
    if (flags & CLEAR) return reject(notSealed());
    if (!opener || flags > 0xff) return reject(badSeal("it was sealed for another recipient"));
    const deliver = (opened: Opened) => {
      this.#checkSealer(opened.sender);
      opener.accept(opened);
      this.#deliver(endpoint, this.#withSeal(received, incoming, opened), false);
    };
    arrivals.add(opener.open({ mid, flags, endpoint: ept }, msg), deliver, reject);
  }

  /** Replaces what the hub says of a message with what its seal says. */
  #withSeal(received: Received, incoming: Incoming, { sender, payload, replyKey, stamp, sequence }: Opened): Received {
    const key = received.key === sender && stamp?.proved !== false ? sender : undefined;
    const ttl = stamp?.ttl || (incoming.flg! & (REQUEST | CONFIRM) ? HOUR : 0);
    const replyTo = this.#replyTo(incoming, ttl, replyKey);
    const from = stamp?.proved ? sender : key;
    return { ...received, sequence, key, from, group: undefined, payload, sealedBy: sender, replyTo };
  }

  #checkSealer(key: string): void {
    if (this.session.settings.onlyFrom?.has(key) === false)
      throw badSeal("it is not sealed by a key that is allowed here");
  }

  #replyTo(incoming: Incoming, ttl: number | undefined, key: CipherKey | undefined): ReplyTo | undefined {
    if (!ttl) return undefined;
    const { flg: flags = 0, ept = "" } = incoming;
    const replyTo = {
      connection: this.connection,
      requester: incoming.src,
      returnTo: incoming.ret,
      mid: incoming.mid ?? NO_ID,
      until: now() + Math.min(ttl, HOUR),
      isConfirmation: (flags & CONFIRM) !== 0,
      isOwed: (flags & (REQUEST | CONFIRM)) !== 0 || !!this.session.endpoints.get(ept)?.isServing,
      key,
    };
    this.session.responses.expect(replyTo);
    return replyTo;
  }

  #deliver(endpoint: Endpoint | undefined, received: Received, isRelay: boolean): void {
    if (endpoint && !endpoint.isFinished) return endpoint.push(received);
    const { credit, responses, early } = this.session;
    credit.taken(endpoint, received.weight, received.details);
    if (isRelay && early && early.length < MOST_EARLY) early.push({ ...received, weight: 0 });
    else responses.decline(received.replyTo, ENDPOINT_CLOSED);
  }

  /** The response to a sealed message is accepted only if it is sealed too. */
  #response(mid: Bytes, flags: number, payload: Bytes): void {
    const call = this.connection.takeAwaiting(mid);
    if (!call) return;
    const isClear = (flags & CLEAR) !== 0;
    if (isClear && !call.replyKey) {
      complete(call, flags, payload);
    } else if (!isClear && call.replyKey && flags <= 0xff) {
      openResponse(call.replyKey, mid, flags, payload).then(
        (opened) => complete(call, flags, opened),
        () => call.reject(badSeal("the seal of the response is broken: it was altered or forged", true)),
      );
    } else if (isClear && flags & ERROR) {
      call.reject(badSeal(`an error came back unsealed: ${remoteText(payload)}`, true));
    } else {
      call.reject(badSeal("the response is not sealed as its message was", true));
    }
  }

  /** Mail that finds no inbox stays at the hub. */
  #mail(mail: Commands["KI"]): void {
    const { endpoints, credit, arrivals, settings } = this.session;
    const { ept = "", msg = EMPTY, key, seq } = mail;
    const endpoint = endpoints.get(ept);
    const mailbox = endpoint?.mailbox;
    const weight = msg.length + MESSAGE_WEIGHT;
    credit.arrived(endpoint, weight, mail);
    if (!mailbox) return credit.taken(endpoint, weight, mail);

    const expires = mail.kep ? now() + 1000 * mail.kep : Infinity;
    const deliver = (opened?: OpenedMail) => {
      if (opened) this.#checkSealer(opened.sender);
      // An honest hub so keeps a client that has got hold of sealed bytes from sending them again.
      if (opened?.isProved && key !== opened.sender) throw badSeal("it was sealed by one key, and sent by another");
      const from = opened?.isProved === false ? undefined : key;
      const kept = describeKept(mail, opened);
      const received = {
        // The connection that sent it is long gone, so it stands under a number that nobody has.
        turn: 0,
        sequence: undefined,
        id: 0,
        key: from,
        from,
        details: { nam: mail.nam, rol: mail.rol },
        group: (!opened && mail.grp) || undefined,
        payload: opened?.payload ?? msg,
        sealedBy: opened?.sender,
        replyTo: undefined,
        delivery: { mailbox, kept, seq, sender: mail.snd ?? 0, revision: mail.rev ?? 0, expires, isUnmarked: false },
        weight,
      };
      this.#deliver(endpoint, received, false);
    };
    const reject = (error: BhubError) => {
      credit.taken(endpoint, weight, mail);
      mailbox.reject(seq, error);
    };
    if (!((mail.flg ?? 0) & CLEAR)) arrivals.add(mailbox.opener.open(mail.mid, ept, msg), deliver, reject);
    else if (settings.sealedOnly) reject(notSealed());
    else arrivals.afterAll(deliver);
  }

  /** Mail that is still being opened has an older revision than any that follows, so this need not wait for it. */
  #mailboxChange({ ept = "", why }: Commands["KE"]): void {
    const endpoint = this.session.endpoints.get(ept);
    const mailbox = endpoint?.isOpen ? endpoint.mailbox : undefined;
    if (!endpoint || !mailbox) return;
    if (why === "replaced") mailbox.suspend();
    if (why === "free" || why === "purged") void mailbox.reopen(this.connection, endpoint);
    if (why === "deleted") endpoint.finish(refused(Status.NO_SERVICE, "the mailbox has been deleted"));
    if (why === "denied") endpoint.finish(refused(Status.DENIED, "you may no longer own a mailbox"));
  }

  #presence({ grp, all, add, del, end }: Commands["PR"]): void {
    const { credit, groups, watches } = this.session;
    const watch = watches.get(grp);
    credit.giveBack(MESSAGE_WEIGHT + CONTACT_WEIGHT * (all?.length ?? 0));
    if (end === "expelled") {
      if (groups.delete(grp)) this.session.emit("expelled", grp);
    } else if (end === "lagged") watch?.push({ type: "lagged" });
    else if (end !== undefined) watch?.finish(refused(Status.DENIED, "you may no longer watch that group"));
    else if (all) watch?.push({ type: "snapshot", members: all });
    else if (add) watch?.push({ type: "joined", member: add });
    else if (del) watch?.push({ type: "left", member: del });
  }
}

const notSealed = () => badSeal("it is in the clear, and only sealed messages are taken here");

function complete(call: Call<Bytes>, flags: number, payload: Bytes): void {
  if (!(flags & ERROR)) return call.resolve(payload);
  const text = remoteText(payload);
  call.reject(new BhubError("remote", `the recipient says: ${text}`, { remoteText: text, mayHaveArrived: true }));
}

function describeKept({ mid, try: tries = 1, at = 0, ntc }: Commands["KI"], opened: OpenedMail | undefined): Kept {
  const notice = ntc === "expired" || ntc === "purged" || ntc === "set_aside" ? ntc : "other";
  return {
    id: toHex(mid),
    tries,
    acceptedAt: dateAt(at),
    sealedAt: opened && dateAt(opened.sent),
    sealedUntil: opened?.expires ? dateAt(opened.expires) : undefined,
    // The seal does not cover a notice, so the hub could have added it.
    notice: ntc && !opened ? notice : undefined,
  };
}
