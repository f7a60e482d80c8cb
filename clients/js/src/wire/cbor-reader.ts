// Reads a frame that the scanner has passed, field by field. What is not asked for is skipped and never built,
// so a frame cannot cost much more memory than its known fields may have.

import { type Bytes, readBigEndian } from "../bytes.js";
import { notTheProtocol } from "../error.js";

const UINT = 0;
const BYTES = 2;
const TEXT = 3;
const ARRAY = 4;
const MAP = 5;
const TAG = 6;

const INDEFINITE = -1;
const BREAK = 0xff;

const wrongType = () => notTheProtocol("a field has the wrong type or length");

const decoder = new TextDecoder("utf-8", { fatal: true, ignoreBOM: true });

export function decodeText(bytes: Uint8Array): string {
  try {
    return decoder.decode(bytes);
  } catch {
    throw notTheProtocol("a text is not UTF-8");
  }
}

export class CborReader {
  #at = 0;
  readonly #input: Uint8Array;

  constructor(input: Uint8Array) {
    this.#input = input;
  }

  /** The first byte of the next item, after any tags. */
  peek(): number {
    while (this.#input[this.#at] >> 5 === TAG) this.#head();
    if (this.#at >= this.#input.length) throw wrongType();
    return this.#input[this.#at];
  }

  #head(): number {
    const info = this.#input[this.#at++] & 31;
    if (info < 24) return info;
    if (info === 31) return INDEFINITE;
    const size = 1 << (info - 24);
    this.#at += size;
    return readBigEndian(this.#input, this.#at - size, size);
  }

  #expect(major: number): number {
    if (this.peek() >> 5 !== major) throw wrongType();
    return this.#head();
  }

  /** The result is exact up to 2^53. */
  uint(): number {
    return this.#expect(UINT);
  }

  /** For a number that is sent back to the hub, and so must keep all its 64 bits. */
  exactUint(): number | bigint {
    const value = this.uint();
    if (Number.isSafeInteger(value)) return value;
    return new DataView(this.#input.buffer, this.#input.byteOffset).getBigUint64(this.#at - 8);
  }

  boolean(): boolean {
    const first = this.peek();
    if (first !== 0xf4 && first !== 0xf5) throw wrongType();
    this.#at++;
    return first === 0xf5;
  }

  bytes(longest: number, major = BYTES): Bytes {
    const start = this.#at;
    let length = 0;
    this.#chunks(major, (_, size) => (length += size));
    if (length > longest) throw wrongType();
    const whole = new Uint8Array(length);
    this.#at = start;
    length = 0;
    this.#chunks(major, (at, size) => {
      if (size > 0) whole.set(this.#input.subarray(at, at + size), length);
      length += size;
    });
    return whole;
  }

  text(longest: number): string {
    return decodeText(this.bytes(longest, TEXT));
  }

  #chunks(major: number, visit: (at: number, size: number) => void): void {
    const chunk = (size: number) => {
      if (size === INDEFINITE) throw wrongType();
      visit(this.#at, size);
      this.#at += size;
    };
    const size = this.#expect(major);
    if (size === INDEFINITE) this.#repeat(size, () => chunk(this.#expect(major)));
    else chunk(size);
  }

  /** Calls `read` for each element of an array, or for each key and value of a map. */
  each(container: "array" | "map", most: number, read: () => void): void {
    const count = this.#expect(container === "map" ? MAP : ARRAY);
    if (count > most) throw wrongType();
    this.#repeat(count, () => {
      if (most-- === 0) throw wrongType();
      read();
    });
  }

  #repeat(count: number, read: () => void): void {
    if (count === INDEFINITE) {
      while (this.#input[this.#at] !== BREAK) read();
      this.#at++;
    } else {
      while (count-- > 0) read();
    }
  }

  /** A map's key if it is short text. Any other is skipped. */
  key(): string {
    const first = this.peek();
    if (first >> 5 !== TEXT) return (this.skip(), "");
    if (first > 0x67) return this.text(Infinity);
    let key = "";
    for (let left = this.#head(); left > 0; left--) key += String.fromCharCode(this.#input[this.#at++]);
    return key;
  }

  skip(): void {
    const first = this.peek();
    const major = first >> 5;
    if (first === BREAK) throw wrongType();
    if (major === BYTES || major === TEXT) return this.#chunks(major, () => {});
    const count = this.#head();
    if (major === ARRAY) this.#repeat(count, () => this.skip());
    if (major === MAP) this.#repeat(count, () => (this.skip(), this.skip()));
  }
}
