// The changes in one group that the application has not taken.
//
// They hold no credit at the hub. Past its limit the buffer ends in "lagged", and the watch starts again once the
// application has read that far.

import type { Presence } from "../api/types.js";
import type { Connection } from "../connection/connection.js";
import { type BhubError, Status } from "../error.js";
import { Queue } from "../queue.js";
import { Receiver } from "./receiver.js";
import type { Session } from "./session.js";

/** What one contact counts, here and in the hub's credit. */
export const CONTACT_WEIGHT = 64;

const RETRY_AFTER = 100;

const weightOf = (change: Presence | undefined) =>
  change ? CONTACT_WEIGHT * (change.type === "snapshot" ? 1 + change.members.length : 1) : 0;

export class GroupWatch extends Receiver<Presence> {
  readonly #unread = new Queue<Presence>();
  #weight = 0;
  /** Changes before a snapshot are left over from an earlier watch. */
  #hasSnapshot = false;
  /** The buffer ends in "lagged". */
  #isLagging = false;

  constructor(
    private readonly session: Session,
    private readonly group: string,
  ) {
    super();
  }

  open(connection: Connection): Promise<unknown> {
    return connection.call({ wa: { grp: this.group } }, "OK");
  }

  push(change: Presence): void {
    if (this.#isLagging || (!this.#hasSnapshot && "member" in change)) return;
    // The first change does not count, because a snapshot may have any size.
    if (this.#weight - weightOf(this.#unread.at(0)) >= this.session.settings.inboxLimit) {
      this.session.link?.post({ uw: { grp: this.group } });
      change = { type: "lagged" };
    }
    this.#isLagging = change.type === "lagged";
    this.#hasSnapshot = !this.#isLagging;
    this.#weight += weightOf(change);
    this.#unread.push(change);
    this.wake();
  }

  protected take(): Presence | undefined {
    const change = this.#unread.shift();
    this.#weight -= weightOf(change);
    if (change?.type === "lagged") {
      this.#isLagging = false;
      void this.#startAgain();
    }
    return change;
  }

  /** If the connection is lost, the next one starts the watch by itself. */
  async #startAgain(): Promise<void> {
    const { link, changes } = this.session;
    while (link && !link.error && !this.isFinished) {
      try {
        return void (await this.open(link));
      } catch (caught) {
        const error = caught as BhubError;
        if (link.error) return;
        if (error.kind !== "timeout" && error.status !== Status.NO_BUFFER) return this.finish(error);
        await changes.wait(RETRY_AFTER);
      }
    }
  }

  override finish(error?: BhubError): void {
    if (this.isFinished) return;
    this.session.watches.delete(this.group);
    this.session.link?.post({ uw: { grp: this.group } });
    super.finish(error);
  }

  close(): void {
    this.finish();
    while (this.take());
  }
}
