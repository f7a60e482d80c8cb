import type { Endpoint } from "../session/endpoint.js";
import type { Message } from "./message.js";
import { signalIn } from "./options.js";

/**
 * The messages for one endpoint. None is dropped while the inbox is open: when it is full, the hub holds back the
 * rest and in time refuses senders. Each sender's messages come in order, and senders take turns.
 *
 * `for await` waits through reconnections, and ends when the inbox or its client is closed or drained. It throws if
 * the client ends in any other way. Leaving the loop early leaves the inbox open.
 */
export class Inbox implements AsyncIterable<Message> {
  readonly #endpoint: Endpoint;

  /** @internal */
  constructor(endpoint: Endpoint) {
    this.#endpoint = endpoint;
  }

  [Symbol.asyncIterator](): AsyncIterator<Message, undefined> {
    return { next: () => this.#endpoint.next() };
  }

  /** The next message. It rejects with the kind `"drained"` at the end. If the signal aborts, nothing is taken. */
  async receive(options?: { signal?: AbortSignal }): Promise<Message> {
    return this.#endpoint.receive(signalIn(options));
  }

  /**
   * Stops receiving without losing what the hub has accepted: the inbox gives the remaining messages, and then ends.
   * Mail that has not been taken stays in its mailbox. It rejects if the connection failed first.
   */
  drain(): Promise<void> {
    return this.#endpoint.drain();
  }

  /** Stops receiving, and throws away what is unread. Senders that await a reply or a confirmation are told. */
  close(): void {
    this.#endpoint.close();
  }
}
