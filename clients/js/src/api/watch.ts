import type { GroupWatch } from "../session/group-watch.js";
import { signalIn } from "./options.js";
import type { Presence } from "./types.js";

/**
 * A snapshot of a group, and then every join and leave in order. It is read like an inbox, and throws too if
 * the client may no longer watch.
 */
export class Watch implements AsyncIterable<Presence> {
  readonly #watch: GroupWatch;

  /** @internal */
  constructor(watch: GroupWatch) {
    this.#watch = watch;
  }

  [Symbol.asyncIterator](): AsyncIterator<Presence, undefined> {
    return { next: () => this.#watch.next() };
  }

  /** The next change. It rejects with the kind `"drained"` at the end. If the signal aborts, nothing is taken. */
  async receive(options?: { signal?: AbortSignal }): Promise<Presence> {
    return this.#watch.receive(signalIn(options));
  }

  close(): void {
    this.#watch.close();
  }
}
