// WebCrypto opens messages side by side, and may finish them in any order. This puts them back in order of arrival.

import type { BhubError } from "../error.js";
import { Queue } from "../queue.js";

interface Arrival {
  /** Set once it can be handed on. */
  run: (() => void) | undefined;
}

export class Arrivals {
  readonly #queue = new Queue<Arrival>();

  get length(): number {
    return this.#queue.length;
  }

  /** Runs `action` once all that came before has been handed on, which may be at once. */
  afterAll(action: () => void): void {
    if (this.#queue.length === 0) action();
    else this.#queue.push({ run: action });
  }

  /** Hands on the result of `opening` in its turn. What `deliver` throws goes to `reject` too. */
  add<T>(opening: Promise<T>, deliver: (opened: T) => void, reject: (error: BhubError) => void): void {
    const arrival: Arrival = { run: undefined };
    const finish = (run: () => void) => {
      arrival.run = run;
      while (this.#queue.at(0)?.run) this.#queue.shift()!.run!();
    };
    const handOn = (opened: T) => {
      try {
        deliver(opened);
      } catch (error) {
        reject(error as BhubError);
      }
    };
    this.#queue.push(arrival);
    opening.then(
      (opened) => finish(() => handOn(opened)),
      (error) => finish(() => reject(error)),
    );
  }
}
