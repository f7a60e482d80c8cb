import { type Bytes, latin1 } from "../bytes.js";

const MOST_CACHED = 4096;

/**
 * The keys of the set-ups that a recipient has worked out, by their whole header. Messages that are opened side by
 * side share the one piece of work. It is only a cache: nothing here guards against a replay.
 */
export class SetupCache<T> {
  readonly #setups = new Map<string, Promise<T>>();

  get(header: Bytes, setUp: () => Promise<T>): Promise<T> {
    const name = latin1(header);
    let setup = this.#setups.get(name);
    if (!setup) {
      if (this.#setups.size >= MOST_CACHED) this.#setups.clear();
      this.#setups.set(name, (setup = setUp()));
    }
    return setup;
  }
}
