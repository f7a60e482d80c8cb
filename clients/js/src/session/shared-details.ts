// The names and roles of senders, and the memory that they take while their messages are unread.

export interface SenderDetails {
  nam?: string;
  rol?: string;
}

/** A character takes two bytes at most. */
const memoryOf = (text: string) => 128 + 2 * text.length;

/** One copy of each text that unread messages have. They take no credit. */
export class SharedDetails {
  memory = 0;
  readonly #held = new Map<string, { text: string; count: number }>();

  /** Counts one message more or fewer that has these details, and puts the shared copies into them. */
  count(details: SenderDetails, change: 1 | -1): void {
    details.nam &&= this.#count(details.nam, change);
    details.rol &&= this.#count(details.rol, change);
  }

  #count(text: string, change: number): string {
    let held = this.#held.get(text);
    if (!held) {
      this.#held.set(text, (held = { text, count: 0 }));
      this.memory += memoryOf(text);
    }
    held.count += change;
    if (held.count === 0) {
      this.#held.delete(text);
      this.memory -= memoryOf(text);
    }
    return held.text;
  }
}
