// Tells the hub which mail is done or has failed. Marks go in batches, and again if the connection is lost.

import { BhubError, Status } from "../error.js";
import { Notifier } from "../time.js";
import type { Fields } from "../wire/frame-writer.js";
import type { Tag } from "./mailbox.js";
import type { Session } from "./session.js";

/** The most messages in one `kd`, and the most requests that await their answers. */
const LARGEST_BATCH = 4096;
const MOST_UNANSWERED = 8;

/** The time before a mark or a `bo` is sent again that the hub could not store. */
export const RETRY_AFTER = 1000;

/** The memory for marks that await sending or an answer. It has room to fail all of a default mailbox. */
const MOST_MEMORY = 64 << 20;
/** All requests for an endpoint share one copy of its name. A sequence number may be a bigint. */
const REQUEST_MEMORY = 192;
const NUMBER_MEMORY = 32;

type Mark = { kd: { ept: string | undefined; seq: Tag[] } } | { kf: Fields };

const memoryOf = (mark: Mark) => REQUEST_MEMORY + ("kd" in mark ? NUMBER_MEMORY * mark.kd.seq.length : 0);

export class Marks {
  /** The mail that the application has taken, and of which it has marked no copy. */
  readonly awaited = new Set<string>();
  /** Notified when the hub has answered. */
  readonly answers = new Notifier();
  /** A new error each time that the marks are forgotten. */
  lastLoss: BhubError | undefined;
  #unsent: Mark[] = [];
  /** Those that have to be sent again, ahead of the unsent. */
  #refused: Mark[] = [];
  #unanswered = 0;
  #memory = 0;
  #isPausing = false;
  /** Why a mark has been refused or forgotten, until `takeError` has said so. */
  #error: BhubError | undefined;

  constructor(private readonly session: Session) {}

  get isFlushed(): boolean {
    return this.#unsent.length + this.#refused.length + this.#unanswered === 0;
  }

  takeError(): BhubError | undefined {
    const error = this.#error;
    this.#error = undefined;
    // A refusal that is tried again no longer counts once the mark has gone through.
    return error && this.isFlushed && isPassing(error) ? undefined : error;
  }

  done(ept: string | undefined, seq: Tag): void {
    const last = this.#unsent.at(-1);
    if (last && "kd" in last && last.kd.ept === ept && last.kd.seq.length < LARGEST_BATCH) {
      last.kd.seq.push(seq);
      this.#count(NUMBER_MEMORY);
    } else {
      this.#add({ kd: { ept, seq: [seq] } });
    }
  }

  failed(kf: Fields): void {
    this.#add({ kf });
  }

  #add(mark: Mark): void {
    this.#unsent.push(mark);
    this.#count(memoryOf(mark));
  }

  /** Past the limit it forgets every mark, so that their mail comes again, and ends the connection. */
  #count(memory: number): void {
    this.#memory += memory;
    if (this.#memory <= MOST_MEMORY) return this.#sendSome();
    this.#unsent = [];
    this.#refused = [];
    this.#memory = this.#unanswered = 0;
    this.#error = this.lastLoss = new BhubError("protocol", "the hub keeps sending mail, and stores no mark");
    this.session.link?.fail(this.#error);
    this.answers.notify();
  }

  #sendSome(): void {
    if (this.#unanswered < MOST_UNANSWERED && !this.#isPausing) this.sendAll();
  }

  sendAll(): void {
    const { link } = this.session;
    if (!link || link.error) return;
    const { lastLoss } = this;
    for (const mark of [...this.#refused.splice(0), ...this.#unsent.splice(0)]) {
      this.#unanswered++;
      const settle = (error?: BhubError) => {
        if (lastLoss === this.lastLoss) this.#answered(mark, error);
      };
      // With a timeout, copies of a mark would collect in the buffer of a connection that the hub does not read.
      link.call(mark, "OK", Infinity).then(() => settle(), settle);
    }
  }

  #answered(mark: Mark, error: BhubError | undefined): void {
    this.#unanswered--;
    // `takeError` may drop a refusal, so it must not replace the error for forgotten marks.
    if (error?.kind === "refused" && this.#error?.kind !== "protocol") this.#error = error;
    if (error && (error.kind !== "refused" || isPassing(error))) this.#repeat(mark);
    else this.#memory -= memoryOf(mark);
    this.#sendSome();
    this.answers.notify();
  }

  #repeat(mark: Mark): void {
    this.#refused.push(mark);
    if (this.#isPausing || this.session.ended) return;
    this.#isPausing = true;
    void this.session.changes.wait(RETRY_AFTER).then(() => {
      this.#isPausing = false;
      this.#sendSome();
    });
  }
}

/** Whether the hub may grant later what it has refused. */
export const isPassing = ({ status }: BhubError): boolean =>
  status === Status.NO_BUFFER || status === Status.CONNECTION_ERROR;
