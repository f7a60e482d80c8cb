// Writes a client's frames, one after another, into buffers that are handed to the transport without a copy.

import { type Bytes, EMPTY, toBigEndian, utf8 } from "../bytes.js";
import { FRAME_START, keyCode } from "./frame-reader.js";

export type Value = undefined | boolean | number | bigint | string | Uint8Array | Value[] | Fields;

/** A field that is undefined is left out. */
export interface Fields {
  [key: string]: Value;
}

/** The fields of `ms`. Those that are zero, false or undefined are left out. */
export interface Send {
  dst: Uint8Array;
  mid: Uint8Array | undefined;
  flg: number;
  wai: number;
  skp: boolean;
  ttl: number;
  crd: Uint8Array | undefined;
  laz: boolean;
  msg: Uint8Array;
}

const BUFFER_SIZE = 64 << 10;
const TRUE = 0xf5;

const [DST, MID, FLG, WAI, SKP, TTL, CRD, LAZ, MSG] = "dst mid flg wai skp ttl crd laz msg".split(" ").map(keyCode);

export class FrameWriter {
  /** The bytes before `#start` have been taken, and are never written again. */
  #buffer = EMPTY;
  #start = 0;
  #at = 0;

  /** How many bytes have been written and not taken. */
  get length(): number {
    return this.#at - this.#start;
  }

  take(): Bytes {
    const taken = this.#buffer.subarray(this.#start, this.#at);
    this.#start = this.#at;
    if (this.#buffer.length > 2 * BUFFER_SIZE) [this.#buffer, this.#start, this.#at] = [EMPTY, 0, 0];
    return taken;
  }

  /** The last bytes that were written. They stay as they are. */
  last(length: number): Bytes {
    return this.#buffer.subarray(this.#at - length, this.#at);
  }

  frame(id: number, commands: Fields): void {
    this.#value({ bhubver: 1, id, ...commands });
  }

  /** The same as `frame` with `ms`, and faster. The hub needs the keys in this order to hold back a large message. */
  send(id: number, { dst, mid, flg, wai, skp, ttl, crd, laz, msg }: Send): void {
    this.#reserve(128 + dst.length + msg.length);
    this.#copy(FRAME_START);
    this.#head(0, id);
    // The key "ms", and the head of its map.
    this.#word(0x626d73a0 + 2 + +!!mid + +!!flg + +!!wai + +skp + +!!ttl + +!!crd + +laz);
    this.#string(DST, 3, dst);
    if (mid) this.#string(MID, 2, mid);
    if (flg) this.#number(FLG, flg);
    if (wai) this.#number(WAI, wai);
    if (skp) this.#true(SKP);
    if (ttl) this.#number(TTL, ttl);
    if (crd) this.#string(CRD, 2, crd);
    if (laz) this.#true(LAZ);
    this.#string(MSG, 2, msg);
  }

  #string(key: number, major: number, value: Uint8Array): void {
    this.#word(key);
    this.#head(major, value.length);
    this.#copy(value);
  }

  #number(key: number, value: number): void {
    this.#word(key);
    this.#head(0, value);
  }

  #true(key: number): void {
    this.#word(key);
    this.#buffer[this.#at++] = TRUE;
  }

  #value(value: Value): void {
    const string = typeof value === "string" ? utf8(value) : value instanceof Uint8Array ? value : undefined;
    this.#reserve(9 + (string?.length ?? 0));
    if (string) {
      this.#head(string === value ? 2 : 3, string.length);
      this.#copy(string);
    } else if (typeof value === "number") {
      this.#head(0, value);
    } else if (typeof value === "bigint") {
      this.#buffer[this.#at++] = 27;
      this.#word(Number(value >> 32n));
      this.#word(Number(value & 0xffffffffn));
    } else if (typeof value === "boolean") {
      this.#buffer[this.#at++] = value ? TRUE : TRUE - 1;
    } else if (Array.isArray(value)) {
      this.#head(4, value.length);
      for (const element of value) this.#value(element);
    } else {
      const entries = Object.entries(value as Fields).filter(([, field]) => field !== undefined);
      this.#head(5, entries.length);
      for (const [key, field] of entries) {
        this.#value(key);
        this.#value(field);
      }
    }
  }

  #head(major: number, argument: number): void {
    const buffer = this.#buffer;
    const info =
      argument < 24 ? argument : argument < 0x100 ? 24 : argument < 0x10000 ? 25 : argument < 2 ** 32 ? 26 : 27;
    buffer[this.#at++] = (major << 5) | info;
    if (info === 25) buffer[this.#at++] = argument >> 8;
    if (info === 24 || info === 25) buffer[this.#at++] = argument;
    else if (info === 26) this.#word(argument);
    else if (info === 27) this.#copy(toBigEndian(argument));
  }

  #word(word: number): void {
    const buffer = this.#buffer;
    const at = this.#at;
    buffer[at] = word >>> 24;
    buffer[at + 1] = word >>> 16;
    buffer[at + 2] = word >>> 8;
    buffer[at + 3] = word;
    this.#at = at + 4;
  }

  #copy(bytes: Uint8Array): void {
    const buffer = this.#buffer;
    const at = this.#at;
    // A loop is faster than the call for a few bytes.
    if (bytes.length > 24) buffer.set(bytes, at);
    else for (let index = 0; index < bytes.length; index++) buffer[at + index] = bytes[index];
    this.#at = at + bytes.length;
  }

  #reserve(room: number): void {
    if (this.#at + room <= this.#buffer.length) return;
    const untaken = this.#buffer.subarray(this.#start, this.#at);
    this.#buffer = new Uint8Array(Math.max(BUFFER_SIZE, untaken.length + room + 256));
    this.#buffer.set(untaken);
    this.#start = 0;
    this.#at = untaken.length;
  }
}
