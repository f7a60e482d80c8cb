// Byte strings, and their conversions to and from text.

export type Bytes = Uint8Array<ArrayBuffer>;

export const EMPTY: Bytes = new Uint8Array(0);

const encoder = new TextEncoder();
const decoder = new TextDecoder("utf-8", { ignoreBOM: true });

export const utf8 = (text: string): Bytes => encoder.encode(text);

/** Bytes that are not UTF-8 become U+FFFD. */
export const fromUtf8 = (bytes: Uint8Array): string => decoder.decode(bytes);

/** Joins the parts. Text counts as its UTF-8. */
export function concat(...parts: (ArrayLike<number> | string)[]): Bytes {
  let length = 0;
  for (let index = 0; index < parts.length; index++) {
    const part = parts[index];
    length += (typeof part === "string" ? (parts[index] = part ? utf8(part) : EMPTY) : part).length;
  }
  const joined = new Uint8Array(length);
  let at = 0;
  for (const piece of parts as ArrayLike<number>[]) {
    joined.set(piece, at);
    at += piece.length;
  }
  return joined;
}

/** Whether `part` stands in `bytes` at that offset. It is not for secrets: the time depends on the contents. */
export function hasAt(bytes: Uint8Array, at: number, part: Uint8Array): boolean {
  for (let index = 0; index < part.length; index++) if (bytes[at + index] !== part[index]) return false;
  return true;
}

export const equal = (one: Uint8Array, other: Uint8Array): boolean =>
  one.length === other.length && hasAt(one, 0, other);

/** One character for each byte, which suits the key of a Map. It is for short inputs. */
export const latin1 = (bytes: Uint8Array): string => Reflect.apply(String.fromCharCode, undefined, bytes);

export const toHex = (bytes: Uint8Array): string =>
  Array.from(bytes, (byte) => byte.toString(16).padStart(2, "0")).join("");

export const fromHex = (text: string): Bytes => Uint8Array.from(text.match(/../g) ?? [], (pair) => parseInt(pair, 16));

export const toBase64Url = (bytes: Uint8Array): string =>
  btoa(latin1(bytes)).replaceAll("+", "-").replaceAll("/", "_").replaceAll("=", "");

/** Reads either alphabet, and throws on anything else. */
export const fromBase64 = (text: string): Bytes =>
  Uint8Array.from(atob(text.replaceAll("-", "+").replaceAll("_", "/")), (character) => character.charCodeAt(0));

export function toBigEndian(value: number, length = 8): Bytes {
  const bytes = new Uint8Array(length);
  for (let at = length - 1; value > 0 && at >= 0; at--, value = Math.floor(value / 256)) bytes[at] = value % 256;
  return bytes;
}

/** The result is exact up to 2^53. */
export function readBigEndian(bytes: Uint8Array, at: number, length = 8): number {
  let value = 0;
  for (const end = at + length; at < end; at++) value = value * 256 + bytes[at];
  return value;
}

export const random = (length: number): Bytes => crypto.getRandomValues(new Uint8Array(length));
