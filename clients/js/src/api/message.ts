import { fromUtf8 } from "../bytes.js";
import type { Received } from "../session/endpoint.js";
import type { Session } from "../session/session.js";
import { ERROR } from "../wire/frames.js";
import { bytesOf } from "./options.js";
import type { Contact, Kept, Payload } from "./types.js";

const SENT = Promise.resolve(true);

/** A message from another client. */
export class Message {
  readonly payload: Uint8Array<ArrayBuffer>;
  /**
   * Where to send something back: the sender's `k.` address, or else its number, which for mail is "0". For a
   * sealed message from a client with a key, the hub has no say in it.
   */
  readonly from: string;
  /** The `k.` address of the key that sealed it, which no hub can forge. Undefined if it came in the clear. */
  readonly sealedBy: string | undefined;
  /** The name of the group that it was sent to. */
  readonly group: string | undefined;
  /** Set if it comes from a mailbox. */
  readonly kept: Kept | undefined;
  readonly #received: Received;
  readonly #session: Session;

  /** @internal */
  constructor(received: Received, session: Session) {
    this.payload = received.payload;
    this.from = received.from ?? `${received.id}`;
    this.sealedBy = received.sealedBy;
    this.group = received.group;
    this.kept = received.delivery?.kept;
    this.#received = received;
    this.#session = session;
  }

  /** The connection that sent it. If it is sealed, there is a key here only if it is the one that sealed it. */
  get sender(): Contact {
    const { id, key } = this.#received;
    return key ? { id, key } : { id };
  }

  /** The sender's name from the hub's config, its certificate or its token. It is the hub's word. */
  get senderName(): string | undefined {
    return this.#received.details?.nam || undefined;
  }

  /** The sender's roles, by the hub's word. */
  get senderRoles(): string[] {
    return this.#received.details?.rol?.match(/\S+/g) ?? [];
  }

  /** For a request, the milliseconds that are left to answer it. Undefined for any other message. */
  get timeToReply(): number | undefined {
    const { replyTo } = this.#received;
    return replyTo && !replyTo.isConfirmation ? this.#session.responses.timeLeft(replyTo) : undefined;
  }

  /** The payload as UTF-8. */
  text(): string {
    return fromUtf8(this.payload);
  }

  /**
   * Answers a request, sealed if it was. It resolves once the reply is on its way, or with false if nobody waits for
   * one or it is too large, which gives the caller an error. Nothing that a caller does makes it reject or wait: the
   * `replyFailed` event tells of a reply that is lost.
   */
  reply(payload: Payload): Promise<boolean> {
    return this.#respond(0, payload);
  }

  /** Like `reply`, but the caller gets an error with this text. */
  replyError(text: string): Promise<boolean> {
    return this.#respond(ERROR, text);
  }

  #respond(flags: number, payload: Payload): Promise<boolean> {
    try {
      const bytes = bytesOf(payload);
      const { replyTo } = this.#received;
      const isSent = !!replyTo && !replyTo.isConfirmation && this.#session.responses.reply(replyTo, flags, bytes);
      return isSent === true ? SENT : Promise.resolve(isSent);
    } catch (error) {
      return Promise.reject(error);
    }
  }

  /**
   * Removes a message from its mailbox, or confirms one whose confirmation is held. Mail with no mark comes again
   * when its mailbox is next opened.
   */
  done(): void {
    const { delivery, replyTo } = this.#received;
    delivery?.mailbox.mark(delivery, true);
    if (replyTo?.isConfirmation) this.#session.responses.confirm(replyTo);
  }

  /**
   * Has a message from a mailbox come again: after 1 s, then 2 s and so on, until the tenth failure sets it aside.
   * Its sender's later mail waits for it. If a confirmation is held, the sender gets an error in its place.
   */
  fail(): void {
    const { delivery, replyTo } = this.#received;
    delivery?.mailbox.mark(delivery, false);
    if (replyTo?.isConfirmation) this.#session.responses.decline(replyTo, "its program has failed to take the message");
  }
}
