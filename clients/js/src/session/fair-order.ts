// Orders the unread messages of one inbox so that no sender crowds out the others.
//
// Messages come out in order of arrival until a sender has more than a few unread. Its further messages are held
// back, and each goes to the end of the order when an earlier one is taken.

import { Queue } from "../queue.js";

export interface Ordered {
  /** The sender that it counts under. That is its key if it has one, so that its order outlasts a reconnection. */
  turn: number | string;
  /** Sealed messages of one sequence keep their order, whichever senders the hub says that they are from. */
  sequence: string | undefined;
}

interface Backlog<T> {
  ready: number;
  heldBack: Queue<T> | undefined;
}

export class FairOrder<T extends Ordered> {
  readonly #ready = new Queue<T>();
  readonly #senders = new Map<Ordered["turn"], Backlog<T>>();
  readonly #sequences = new Map<string, { turn: Ordered["turn"]; count: number }>();

  /** `burst` is how many of one sender's messages may be ahead of another's. */
  constructor(private readonly burst: number) {}

  push(item: T): void {
    if (item.sequence !== undefined) {
      const sequence = this.#sequences.get(item.sequence) ?? { turn: item.turn, count: 0 };
      if (sequence.count++ === 0) this.#sequences.set(item.sequence, sequence);
      item.turn = sequence.turn;
    }
    let backlog = this.#senders.get(item.turn);
    if (!backlog) this.#senders.set(item.turn, (backlog = { ready: 0, heldBack: undefined }));
    if (backlog.ready < this.burst) {
      backlog.ready++;
      this.#ready.push(item);
    } else {
      (backlog.heldBack ??= new Queue()).push(item);
    }
  }

  shift(): T | undefined {
    const item = this.#ready.shift();
    if (!item) return undefined;
    const backlog = this.#senders.get(item.turn)!;
    const next = backlog.heldBack?.shift();
    if (next) this.#ready.push(next);
    else if (--backlog.ready === 0) this.#senders.delete(item.turn);
    if (item.sequence !== undefined && --this.#sequences.get(item.sequence)!.count === 0) {
      this.#sequences.delete(item.sequence);
    }
    return item;
  }
}
