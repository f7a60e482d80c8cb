// Limits the messages that may be waiting for room at the hub.
//
// The hub stops reading a client that has too much waiting, and would then miss its pings and its credit too.

import { Notifier } from "../time.js";

/** Below this total, any message is sent. The total never exceeds it by more than one largest payload. */
const WINDOW = 768 << 10;

/** The most that the hub counts for a waiting message beside its payload. */
export const WAITING_OVERHEAD = 1 << 10;

export class SendWindow {
  /** Notified when there may be room. */
  readonly freed = new Notifier();
  #total = 0;
  readonly #byAddress = new Map<string, number>();

  /**
   * Takes room for a message, if there is some. Once the window is full, only an address that has little waiting
   * gets more, so one full recipient does not hold up the messages to others.
   */
  reserve(to: string, cost: number, largestPayload: number): boolean {
    const own = this.#byAddress.get(to) ?? 0;
    const left = largestPayload + WINDOW - this.#total;
    if (this.#total >= WINDOW && (cost > left || own > left / 4)) return false;
    this.#total += cost;
    this.#byAddress.set(to, own + cost);
    return true;
  }

  release(to: string, cost: number): void {
    const own = this.#byAddress.get(to)! - cost;
    if (own > 0) this.#byAddress.set(to, own);
    else this.#byAddress.delete(to);
    this.#total -= cost;
    this.freed.notify();
  }
}
