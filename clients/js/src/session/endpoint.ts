// One endpoint at which the client receives, and the messages for it that the application has not taken.

import { Message } from "../api/message.js";
import type { Bytes } from "../bytes.js";
import type { Connection } from "../connection/connection.js";
import { type BhubError, withDoubt } from "../error.js";
import { CreditWindow } from "./credit.js";
import { FairOrder, type Ordered } from "./fair-order.js";
import type { Delivery, Mailbox } from "./mailbox.js";
import { Receiver } from "./receiver.js";
import type { ReplyTo } from "./responses.js";
import type { Session } from "./session.js";
import type { SenderDetails } from "./shared-details.js";

export interface Received extends Ordered {
  /** The sender's number and key, as far as the hub's word can be taken. */
  id: number;
  key: string | undefined;
  /** The key that a reply can go to. The hub has no say in it if the message is sealed by a proved key. */
  from: string | undefined;
  details: SenderDetails | undefined;
  group: string | undefined;
  payload: Bytes;
  sealedBy: string | undefined;
  replyTo: ReplyTo | undefined;
  delivery: Delivery | undefined;
  /** The credit that it holds. */
  weight: number;
}

export const ENDPOINT_CLOSED = "it no longer receives at that endpoint";

/** How many of one sender's messages may be ahead of another's. Requests can each take long. */
const BURST = 8;
const SERVING_BURST = 2;

export class Endpoint extends Receiver<Message> {
  readonly window = new CreditWindow();
  /** Set if it also gets the mail of the mailbox at its endpoint. */
  mailbox: Mailbox | undefined;
  #draining: Promise<void> | undefined;
  /** The weight of all that has ever arrived. */
  #total = 0;
  readonly #unread: FairOrder<Received>;

  constructor(
    private readonly session: Session,
    readonly name: string,
    readonly isServing: boolean,
    private readonly holdsConfirmations: boolean,
  ) {
    super();
    this.#unread = new FairOrder(isServing ? SERVING_BURST : BURST);
  }

  /** Whether senders are still taken. */
  get isOpen(): boolean {
    return !this.isFinished && !this.#draining;
  }

  open(connection: Connection): Promise<unknown> {
    const win = this.session.credit.forEndpoint(this);
    return connection.call({ op: { ept: this.name || undefined, req: this.isServing || undefined, win } }, "OK");
  }

  push(received: Received): void {
    this.#total += received.weight;
    this.#unread.push(received);
    this.wake();
  }

  protected take(): Message | undefined {
    for (let received; (received = this.#shift());) {
      const { delivery, replyTo } = received;
      if (delivery && !delivery.mailbox.take(delivery)) continue;
      if (replyTo?.isConfirmation && !this.holdsConfirmations) this.session.responses.confirm(replyTo);
      return new Message(received, this.session);
    }
    return undefined;
  }

  #shift(): Received | undefined {
    const received = this.#unread.shift();
    if (received?.weight) this.session.credit.taken(this, received.weight, received.details);
    return received;
  }

  /** Shuts the endpoint, and frees its name. Mail that was sent ahead is safe at the hub. */
  override finish(error?: BhubError): void {
    if (this.isFinished) return;
    if (!this.#draining) this.session.link?.post({ sh: { ept: this.name || undefined } });
    this.session.endpoints.delete(this.name);
    this.mailbox?.suspend();
    super.finish(error && withDoubt(error, false));
  }

  /** Throws away what is unread, and tells the senders that wait for an answer. */
  close(): void {
    this.finish();
    for (let received; (received = this.#shift());) this.session.responses.decline(received.replyTo, ENDPOINT_CLOSED);
  }

  /** Shuts the endpoint, and finishes once all that the hub had queued for it has arrived. */
  async drain(): Promise<void> {
    if (!this.isFinished) this.#draining ??= this.#drain();
    await this.#draining;
  }

  async #drain(): Promise<void> {
    const { link, hub, arrivals, settings } = this.session;
    const allOpened = () => new Promise<void>((resolve) => arrivals.afterAll(resolve));
    this.mailbox?.suspend();
    try {
      if (!link) throw this.session.whyNotConnected();
      // An answer overtakes the queued messages, so ask until it says that there are no more.
      while (!this.isFinished && (await link.call({ sh: { ept: this.name || undefined } }, "OK")).mor);
      // A hub with shared credit holds those messages until it has credit for them, and does not say when it has
      // sent the last. So it gets extra credit until two round trips bring none.
      for (let extra = hub.hasSeparateCredit ? 0 : settings.inboxLimit; extra > 0;) {
        const before = this.#total;
        link.post({ ak: { n: extra } });
        await link.call({ pi: {} }, "OK");
        await link.call({ pi: {} }, "OK");
        await allOpened();
        extra = this.#total - before;
      }
    } finally {
      await allOpened();
      this.finish();
    }
  }
}
