// Sends replies and confirmations.
//
// No caller may hold up the program that serves it. So a reply is not awaited, and one that finds no room waits
// here, behind that caller's others, and not at the hub.

import { type Bytes, EMPTY, utf8 } from "../bytes.js";
import { Call } from "../connection/call.js";
import type { Connection } from "../connection/connection.js";
import { type BhubError, Status, asBhubError } from "../error.js";
import type { CipherKey } from "../identity/cipher.js";
import { sealResponse } from "../identity/seal.js";
import { Queue } from "../queue.js";
import { Notifier, now } from "../time.js";
import { CLEAR, ERROR, MESSAGE_WEIGHT, RESPONSE } from "../wire/frames.js";
import type { Session } from "./session.js";

/** What is needed to respond to a message. */
export interface ReplyTo {
  /** Only the connection that got a message can respond to it. */
  connection: Connection;
  requester: number;
  /** The requester's own endpoint, which the response must name. */
  returnTo: string | undefined;
  mid: Bytes;
  until: number;
  /** The sender wants a confirmation, and not a reply. */
  isConfirmation: boolean;
  /** False for a message that may be answered and need not be, at an endpoint that does not serve. */
  isOwed: boolean;
  /** Set if the message was sealed. */
  key: CipherKey | undefined;
}

/** A response as it goes on the wire. */
interface Response {
  to: ReplyTo;
  flags: number;
  body: Bytes;
}

/** One caller's replies that have found no room. */
interface Backlog {
  responses: Queue<Response>;
  weight: number;
}

/** Past this weight of replies with no receipt, the program waits for the link. */
const MOST_IN_FLIGHT = 4 << 20;

/** Past this weight of replies that wait for room, the caller with the most gets errors in their place. */
const MOST_WAITING = 64 << 20;

const LONGEST_PAUSE = 500;

const isAnswerable = (to: ReplyTo, time: number) => time < to.until && !to.connection.error;

export class Responses {
  readonly #unanswered = new Set<ReplyTo>();
  #sweepAt = 1024;
  #beingSealed = 0;
  #inFlight = 0;
  #waiting = 0;
  readonly #room = new Notifier();
  readonly #backlogs = new Map<number, Backlog>();
  /** Replies mostly go to the same caller as the last. */
  #lastRequester = -1;
  #lastAddress = EMPTY;

  constructor(private readonly session: Session) {}

  /** Whether every response that was given has its result. */
  get isIdle(): boolean {
    return this.#beingSealed + this.#inFlight + this.#waiting === 0;
  }

  /** Whether some sender still waits for the application. */
  get isAwaited(): boolean {
    this.#sweep();
    return [...this.#unanswered].some(({ isOwed }) => isOwed);
  }

  /** Records a message that may be answered. */
  expect(to: ReplyTo): void {
    if (this.#unanswered.add(to).size >= this.#sweepAt) this.#sweep();
  }

  #sweep(): void {
    const time = now();
    for (const to of this.#unanswered) if (!isAnswerable(to, time)) this.#unanswered.delete(to);
    this.#sweepAt = Math.max(1024, 2 * this.#unanswered.size);
  }

  timeLeft(to: ReplyTo): number {
    return this.#unanswered.has(to) && !to.connection.error ? Math.max(0, to.until - now()) : 0;
  }

  confirm(to: ReplyTo): void {
    void this.#respond(to, 0, EMPTY, false);
  }

  decline(to: ReplyTo | undefined, why: string): void {
    if (to) void this.#respond(to, ERROR, utf8(why), false);
  }

  /** Gives false if nobody waits for it, or it is too large. A caller can often choose the size, so that is no throw. */
  reply(to: ReplyTo, flags: number, payload: Bytes): boolean | Promise<boolean> {
    try {
      this.session.checkSize(payload);
    } catch (caught) {
      const error = caught as BhubError;
      this.decline(to, `the reply cannot be sent: ${error.message}`);
      this.#report(to, error);
      return false;
    }
    const sent = this.#respond(to, flags, payload, true);
    return this.#inFlight > MOST_IN_FLIGHT ? this.#waitForLink(sent) : sent;
  }

  async #waitForLink(sent: boolean | Promise<boolean>): Promise<boolean> {
    // The answer to a ping brings the lazy receipts with it.
    this.session.link?.post({ pi: {} });
    while (this.#inFlight > MOST_IN_FLIGHT) await this.#room.wait();
    return sent;
  }

  #respond(to: ReplyTo, flags: number, payload: Bytes, isTracked: boolean): boolean | Promise<boolean> {
    if (!this.#unanswered.delete(to) || !isAnswerable(to, now())) return false;
    return this.#sealAndSend(to, flags | RESPONSE, payload, isTracked);
  }

  #sealAndSend(to: ReplyTo, flags: number, payload: Bytes, isTracked: boolean): boolean | Promise<boolean> {
    if (!to.key) return this.#send({ to, flags: flags | CLEAR, body: payload }, isTracked);
    this.#beingSealed++;
    // The cipher has read the payload before this returns.
    return sealResponse(to.key, to.mid, flags, payload).then(
      (body) => (this.#beingSealed--, this.#send({ to, flags, body }, isTracked)),
      (error) => (this.#beingSealed--, this.#report(to, asBhubError(error, "seal", "cannot seal the reply")), false),
    );
  }

  #send(response: Response, isTracked: boolean): true {
    const { settings, hub, isClosing } = this.session;
    const isLazy = hub.longestHold <= settings.timeout / 4 && !isClosing;
    if (!isTracked) return (this.#write(response, isLazy, undefined), true);
    const weight = response.body.length + MESSAGE_WEIGHT;
    const settle = () => {
      this.#inFlight -= weight;
      if (this.#inFlight + weight > MOST_IN_FLIGHT) this.#room.notify();
    };
    const refuse = (error: BhubError) => {
      settle();
      if (error.status === Status.NO_BUFFER) this.#holdBack(response, error);
      else this.#report(response.to, error);
    };
    this.#inFlight += weight;
    this.#write(response, isLazy, new Call("MS", settings.timeout, settle, refuse));
    return true;
  }

  #write(response: Response, laz: boolean, call: Call | undefined): void {
    const { connection, requester, returnTo, mid } = response.to;
    if (requester !== this.#lastRequester) [this.#lastRequester, this.#lastAddress] = [requester, utf8(`${requester}`)];
    const dst = returnTo ? utf8(`${requester}/${returnTo}`) : this.#lastAddress;
    const message = {
      dst,
      mid,
      flg: response.flags,
      wai: 0,
      skp: false,
      ttl: 0,
      crd: undefined,
      laz,
      msg: response.body,
    };
    // The application may use its buffer again, so a second try needs the copy.
    response.body = connection.send(this.session.nextSerial(), message, call, !!call) ?? EMPTY;
  }

  #report(to: ReplyTo, error: BhubError): void {
    this.session.emit("replyFailed", error, to.requester);
  }

  #holdBack(response: Response, error: BhubError): void {
    const { requester } = response.to;
    const known = this.#backlogs.get(requester);
    const backlog = known ?? { responses: new Queue(), weight: 0 };
    // A copy of its own, so that it does not hold on to a whole write buffer.
    backlog.responses.push({ ...response, body: response.body.slice() });
    this.#count(backlog, response, 1);
    this.#backlogs.set(requester, backlog);
    if (!known) void this.#retry(requester, backlog);
    while (this.#waiting > MOST_WAITING) {
      const largest = [...this.#backlogs.values()].reduce((one, other) => (other.weight > one.weight ? other : one));
      const { to } = this.#takeFrom(largest)!;
      this.#report(to, error);
      void this.#sealAndSend(
        to,
        RESPONSE | ERROR,
        utf8("the reply found no room, because the caller is not reading"),
        false,
      );
    }
  }

  #count(backlog: Backlog, { body }: Response, sign: number): void {
    backlog.weight += sign * (body.length + MESSAGE_WEIGHT);
    this.#waiting += sign * (body.length + MESSAGE_WEIGHT);
  }

  #takeFrom(backlog: Backlog): Response | undefined {
    const response = backlog.responses.shift();
    if (response) this.#count(backlog, response, -1);
    return response;
  }

  /** Each try sends the whole reply, so one caller's replies take turns. */
  async #retry(requester: number, backlog: Backlog): Promise<void> {
    const { changes, settings } = this.session;
    for (let pause = 1; backlog.responses.length > 0;) {
      await changes.wait(pause);
      const response = backlog.responses.at(0);
      if (!response) break;
      const error = await new Promise<BhubError | void>((resolve) =>
        this.#write({ ...response }, false, new Call("MS", settings.timeout, () => resolve(), resolve)),
      );
      const isFull = error?.status === Status.NO_BUFFER;
      pause = isFull ? Math.min(2 * pause + 1, LONGEST_PAUSE) : 0;
      if (backlog.responses.at(0) !== response || (isFull && now() + pause < response.to.until)) continue;
      this.#takeFrom(backlog);
      if (error) this.#report(response.to, error);
    }
    this.#backlogs.delete(requester);
  }
}
