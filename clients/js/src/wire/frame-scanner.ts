// Finds where a CBOR frame ends, as its bytes arrive. It looks at each byte once, and refuses a frame as soon as
// a length shows that it is past its limit.

import { readBigEndian } from "../bytes.js";
import { notTheProtocol } from "../error.js";

const DEEPEST = 32;

export class FrameScanner {
  /** How much of the frame has been passed. It is beyond the input while a string is arriving. */
  #length = 0;
  /** For each open array, map or tag, the items still to come. It is Infinity if a break ends them. */
  #open: number[] = [];

  get isIdle(): boolean {
    return this.#length === 0;
  }

  /** The length of the frame that `input` starts with, or 0 if it is not whole yet. */
  scan(input: Uint8Array, limit: number): number {
    const open = this.#open;
    while (this.#length === 0 || open.length > 0) {
      if (this.#length >= input.length) return 0;
      const first = input[this.#length];
      const major = first >> 5;
      const info = first & 31;
      const size = info < 24 || info === 31 ? 0 : 1 << (info - 24);
      const isBreak = first === 0xff;
      if (this.#length === 0 && major !== 5 && major !== 6) throw notTheProtocol("a frame is not a CBOR map");
      if (size > 8 || (isBreak ? open.at(-1) !== Infinity : info === 31 && (major < 2 || major > 5))) {
        throw notTheProtocol("a frame is not well-formed CBOR");
      }
      if (this.#length + size >= input.length) return 0;
      const argument = size ? readBigEndian(input, this.#length + 1, size) : info;
      this.#length += 1 + size;

      let items = 0;
      if (isBreak) open.pop();
      else if (info === 31) items = Infinity;
      else if (major === 2 || major === 3) this.#length += argument;
      else if (major === 4 || major === 5) items = argument * (major - 3);
      else if (major === 6) items = 1;
      if (this.#length + (items < Infinity ? items : 0) > limit) {
        throw notTheProtocol(`a frame is larger than the ${limit} bytes that its kind can have`);
      }
      if (items > 0) {
        if (open.push(items) > DEEPEST) throw notTheProtocol("a frame nests too deeply");
      } else {
        while (open.length > 0 && --open[open.length - 1] === 0) open.pop();
      }
    }
    const length = this.#length;
    if (length > input.length) return 0;
    this.#length = 0;
    return length;
  }
}
