// The waiting that inboxes and watches share. Items stay in their buffer until the application is there to get
// them, so a wait that is given up loses nothing.

import { BhubError } from "../error.js";

interface Waiter<T> {
  resolve(result: IteratorResult<T, undefined>): void;
  reject(error: unknown): void;
}

const DONE = Object.freeze({ done: true, value: undefined });

export abstract class Receiver<T> {
  /** Nothing more will arrive. */
  isFinished = false;
  #error: BhubError | undefined;
  readonly #waiters: Waiter<T>[] = [];

  /** Removes the next item from the buffer. */
  protected abstract take(): T | undefined;

  next(signal?: AbortSignal): Promise<IteratorResult<T, undefined>> {
    if (signal?.aborted) return Promise.reject(signal.reason);
    const value = this.take();
    if (value !== undefined) return Promise.resolve({ done: false, value });
    if (this.isFinished) return this.#error ? Promise.reject(this.#error) : Promise.resolve(DONE);
    if (!signal) return new Promise((resolve, reject) => this.#waiters.push({ resolve, reject }));
    return new Promise((resolve, reject) => {
      const abort = () => this.#waiters.splice(this.#waiters.indexOf(waiter), 1)[0].reject(signal.reason);
      const waiter: Waiter<T> = {
        resolve: (result) => (signal.removeEventListener("abort", abort), resolve(result)),
        reject: (error) => (signal.removeEventListener("abort", abort), reject(error)),
      };
      signal.addEventListener("abort", abort);
      this.#waiters.push(waiter);
    });
  }

  async receive(signal?: AbortSignal): Promise<T> {
    const { done, value } = await this.next(signal);
    if (done) throw new BhubError("drained", "it has been drained or closed, and holds nothing more");
    return value;
  }

  /** Call this after adding to the buffer. */
  protected wake(): void {
    while (this.#waiters.length > 0) {
      const value = this.take();
      if (value === undefined) return;
      this.#waiters.shift()!.resolve({ done: false, value });
    }
  }

  /** What is in the buffer can still be taken. After that comes the error, or without one a plain end. */
  finish(error?: BhubError): void {
    if (this.isFinished) return;
    this.isFinished = true;
    this.#error = error;
    for (const waiter of this.#waiters.splice(0)) {
      if (error) waiter.reject(error);
      else waiter.resolve(DONE);
    }
  }
}
