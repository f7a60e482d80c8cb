// The encryption state for each recipient: its card, and the set-up that seals to that card.
//
// When the hub says that a message was sealed to an old card, the message is not sent again. A dishonest hub could
// say that of one which it had delivered, and so have it delivered twice.

import type { Address } from "../address.js";
import { type Bytes, equal } from "../bytes.js";
import type { Connection } from "../connection/connection.js";
import { type BhubError, Status, asBhubError, refused, withDoubt } from "../error.js";
import type { Identity } from "../identity/identity.js";
import { Sealer } from "../identity/seal.js";
import { now } from "../time.js";
import type { Fields } from "../wire/frame-writer.js";

/** After a pause this long the card is asked for again, since the recipient may have restarted. */
const FRESH = 10;

/** Past this many, the contexts that are not in use are dropped. */
const MOST_CONTEXTS = 4096;

/**
 * How many set-ups a context keeps. If the hub shows an earlier card again, its messages continue the old
 * sequence, so the hub cannot reorder them even for a recipient of release 0.1.0.
 */
const MOST_SEALERS = 9;

/** Asks for a live or a lasting card. No message has been sent if that fails. */
export async function fetchCard(connection: Connection, request: Fields): Promise<Bytes> {
  try {
    return (await connection.call(request, "GC")).crd;
  } catch (caught) {
    const error = caught as BhubError;
    if (error.status !== Status.UNSUPPORTED) throw withDoubt(error, false);
    throw refused(error.status, "the recipient cannot open sealed messages; send with { clear: true }");
  }
}

export class SealContext {
  /** The one for the present card is first. */
  #sealers: Sealer[] = [];
  /** When the hub last showed that card to be the right one. */
  #confirmedAt = -Infinity;
  #awaitingReceipt = 0;

  get isInUse(): boolean {
    return this.#awaitingReceipt > 0;
  }

  /** The sealer, if it can be used without asking for the card again. */
  get fresh(): Sealer | undefined {
    const isFresh = this.#confirmedAt > (this.isInUse ? -Infinity : now() - FRESH);
    return isFresh && !this.#sealers[0].isExhausted ? this.#sealers[0] : undefined;
  }

  async refresh(connection: Connection, sender: Identity, to: Address, isRequest: boolean): Promise<Sealer> {
    const card = await fetchCard(connection, { gc: { dst: to.text, req: isRequest || undefined } });
    const usable = this.#sealers.filter((sealer) => !sealer.isExhausted);
    try {
      const sealer = usable.find((known) => equal(known.card, card)) ?? (await Sealer.create(sender, card, to.key!));
      this.#sealers = [sealer, ...usable.filter((other) => other !== sealer)].slice(0, MOST_SEALERS);
      this.#confirmedAt = now();
      return sealer;
    } catch (error) {
      throw asBhubError(error, "seal", "cannot seal to the recipient's card");
    }
  }

  noteSent(): void {
    this.#awaitingReceipt++;
  }

  /** A message that the hub has queued shows that the card is still the right one. */
  noteReceipt(isQueued: boolean): void {
    this.#awaitingReceipt--;
    this.#confirmedAt = isQueued ? now() : -Infinity;
  }
}

export class SealContexts {
  readonly #contexts = new Map<string, SealContext>();
  #sweepAt = MOST_CONTEXTS;

  /** Requests have a context of their own, because they may lead to another connection with the same key. */
  get(to: Address, isRequest: boolean): SealContext {
    const name = isRequest ? `${to.text} ` : to.text;
    let context = this.#contexts.get(name);
    if (context) return context;
    if (this.#contexts.size >= this.#sweepAt) {
      for (const [other, { isInUse }] of this.#contexts) if (!isInUse) this.#contexts.delete(other);
      this.#sweepAt = Math.max(MOST_CONTEXTS, 2 * this.#contexts.size);
    }
    this.#contexts.set(name, (context = new SealContext()));
    return context;
  }
}
