// Decides which of the mail that has arrived for one mailbox the application is given.
//
// The hub sends mail ahead, and sends it again after a reconnection or a failure. Each of those has a new revision,
// which the mail repeats, so the copies from before can be dropped.

import type { Kept } from "../api/types.js";
import type { Bytes } from "../bytes.js";
import type { Connection } from "../connection/connection.js";
import { BhubError } from "../error.js";
import type { MailOpener } from "../identity/mail-seal.js";
import { now } from "../time.js";
import type { Endpoint } from "./endpoint.js";
import { RETRY_AFTER, isPassing } from "./marks.js";
import type { Session } from "./session.js";

/** A number of the hub's, which may need all of 64 bits. */
export type Tag = number | bigint;

/** One delivery of a message. */
export interface Delivery {
  mailbox: Mailbox;
  kept: Kept;
  seq: Tag;
  sender: Tag;
  revision: number;
  /** When the hub's time for it runs out, on this client's clock. */
  expires: number;
  /** The application has it, and has not marked it. */
  isUnmarked: boolean;
}

/** The most finished messages that are remembered because a second copy may be on its way. */
const MOST_FINISHED = 1 << 16;

/** One for each message that a default mailbox can hold. */
const MOST_FAILED_SENDERS = 1 << 18;

const nameOf = ({ mailbox, seq, kept }: Delivery) => `${kept.id}${seq}/${mailbox.ept ?? ""}`;

export class Mailbox {
  /** The newest revision, and the oldest whose mail is still good. */
  #revision = 0;
  #oldest = Infinity;
  /** A `bo` from `reopen` is unanswered. */
  #isReopening = false;
  /** The hub has asked for another meanwhile. */
  #isDeferred = false;
  /** Each sender's failures: its mail from that number on is dropped, unless it has that revision or a later one. */
  readonly #failures = new Map<Tag, { seq: Tag; revision: number }[]>();
  readonly #taken = new Set<string>();
  /** What the application has finished after the hub began to send again. */
  readonly #finished = new Set<string>();

  constructor(
    private readonly session: Session,
    readonly ept: string | undefined,
    private readonly card: Bytes,
    readonly opener: MailOpener,
  ) {}

  /** Drops all the mail that has been sent so far, and has it sent again. */
  async open(connection: Connection): Promise<void> {
    this.session.requireMailboxes();
    // The marks go first, or the hub would deliver those messages again.
    this.session.marks.sendAll();
    // Revisions rise across all mailboxes, so that one which is opened again takes no mail of the last.
    this.#oldest = this.#revision = this.session.nextSerial();
    this.#failures.clear();
    await connection.call({ bo: { ept: this.ept, crd: this.card, rev: this.#revision } }, "OK");
  }

  /** Opens it again, and keeps trying while the hub's store is away. It resolves with the first answer. */
  async reopen(connection: Connection, endpoint: Endpoint): Promise<void> {
    this.suspend();
    // One at a time, so that a hub cannot make them pile up.
    this.#isDeferred = this.#isReopening;
    if (this.#isDeferred) return;
    this.#isReopening = true;
    const answer = this.open(connection).catch((error: BhubError) => error);
    const revision = this.#oldest;
    const error = await answer;
    this.#isReopening = false;
    if (error && error.kind === "refused" && !isPassing(error)) return endpoint.finish(error);
    const { session } = this;
    const retry = async (due: number) => {
      while (!connection.error && !session.ended && now() < due) await session.changes.wait(due - now());
      const isWanted = this.#isDeferred || (error && this.#oldest === revision);
      if (isWanted && !connection.error && !session.isClosing) await this.reopen(connection, endpoint);
    };
    void retry(error ? now() + RETRY_AFTER : 0);
  }

  /** Drops all mail until it is opened again. The mail stays at the hub. */
  suspend(): void {
    this.#oldest = Infinity;
    this.#isDeferred = false;
  }

  /** Whether the application is to get this copy. If so, it counts as taken. */
  take(delivery: Delivery): boolean {
    const { seq, sender, revision, kept } = delivery;
    const name = nameOf(delivery);
    // Mail arrives in order, so nothing of an earlier revision can follow.
    if (revision >= this.#revision && this.#failures.size > 0) this.#failures.clear();
    const isBehindFailure = this.#failures
      .get(sender)
      ?.some((failed) => seq >= failed.seq && revision < failed.revision);
    if (revision < this.#oldest || isBehindFailure || this.#taken.has(name) || delivery.expires <= now()) return false;
    if (this.#finished.has(name)) {
      this.session.marks.done(this.ept, seq);
    } else if (kept.sealedUntil && +kept.sealedUntil <= Date.now()) {
      this.reject(seq, new BhubError("seal", "its sender sealed an expiry that has passed; check both clocks"));
    } else {
      this.#taken.add(name);
      this.session.marks.awaited.add(name);
      delivery.isUnmarked = true;
    }
    return delivery.isUnmarked;
  }

  /** Only the first mark counts. */
  mark(delivery: Delivery, isDone: boolean): void {
    const { seq, sender } = delivery;
    const { marks } = this.session;
    if (!delivery.isUnmarked) return;
    delivery.isUnmarked = false;
    const name = nameOf(delivery);
    marks.awaited.delete(name);
    this.#taken.delete(name);
    if (isDone) {
      if (delivery.revision !== this.#revision) this.#finished.add(name);
      if (this.#finished.size > MOST_FINISHED) this.#finished.delete(this.#finished.values().next().value!);
      marks.done(this.ept, seq);
    } else {
      const revision = (this.#revision = this.session.nextSerial());
      // Those up to this message's revision are over: no mail from before them can follow.
      const earlier =
        this.#failures.get(sender)?.filter((failed) => failed.seq < seq && failed.revision > delivery.revision) ?? [];
      this.#failures.set(sender, [...earlier, { seq, revision }]);
      marks.failed({ ept: this.ept, seq, snd: sender, rev: revision });
      if (this.#failures.size > MOST_FAILED_SENDERS) {
        this.session.link?.fail(new BhubError("protocol", "the hub keeps sending mail, and none of what has failed"));
      }
    }
  }

  /** Has the hub set aside a message that no further try could make good. If that is lost, the message comes again. */
  reject(seq: Tag, error: BhubError): void {
    this.session.link?.post({ kf: { ept: this.ept, seq, end: true } });
    this.session.emit("rejected", error, 0);
  }
}
