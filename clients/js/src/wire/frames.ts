// The frames that a hub sends, with the type and the limit of each field (docs/protocol.md).

import { asKeyAddress } from "../address.js";
import type { Bytes } from "../bytes.js";
import { notTheProtocol } from "../error.js";
import { CborReader } from "./cbor-reader.js";

export const RESPONSE = 1;
export const ERROR = 2;
export const CLEAR = 4;
export const REQUEST = 8;
export const CONFIRM = 16;
export const ANY_MEMBER = 32;

export const LAST_ID = 2 ** 32 - 1;
export const LARGEST_PAYLOAD = 64 << 20;
export const MOST_LISTED = 1 << 22;

/** What a message takes of the credit beside its payload. */
export const MESSAGE_WEIGHT = 256;

type Field<T> = (reader: CborReader) => T;
type Fields = Record<string, Field<unknown>>;
type Values<F extends Fields> = { [Name in keyof F]: ReturnType<F[Name]> };

/** A map with these required and optional keys. Other keys are skipped, and null counts as absent. */
function struct<R extends Fields, O extends Fields>(required: R, optional: O): Field<Values<R> & Partial<Values<O>>> {
  const fields = new Map(Object.entries({ ...required, ...optional }));
  const names = Object.keys(required);
  return (reader) => {
    const values: Record<string, unknown> = {};
    reader.each("map", Infinity, () => {
      const key = reader.key();
      const read = fields.get(key);
      if (!read || reader.peek() === 0xf6) reader.skip();
      else if (key in values) throw notTheProtocol(`a frame has "${key}" twice`);
      else values[key] = read(reader);
    });
    for (const key of names) if (!(key in values)) throw notTheProtocol(`a frame lacks "${key}"`);
    return values as Values<R> & Partial<Values<O>>;
  };
}

function list<T>(element: Field<T>, most: number, container: "array" | "map" = "array"): Field<T[]> {
  return (reader) => {
    const elements: T[] = [];
    reader.each(container, most, () => elements.push(element(reader)));
    return elements;
  };
}

function sized(length: number): Field<Bytes> {
  return (reader) => {
    const value = reader.bytes(length);
    if (value.length !== length) throw notTheProtocol(`a field does not have its ${length} bytes`);
    return value;
  };
}

const bytes = (longest: number) => (reader: CborReader) => reader.bytes(longest);
const text = (longest: number) => (reader: CborReader) => reader.text(longest);
const uint = (reader: CborReader) => reader.uint();
const exact = (reader: CborReader) => reader.exactUint();
const flag = (reader: CborReader) => reader.boolean();
const name = text(256);
const roles = text(4096);
const reason = text(Infinity);
const key = (reader: CborReader) => asKeyAddress(name(reader));
const mid = sized(16);
const msg = bytes(LARGEST_PAYLOAD + 512);
const contact = struct({ id: uint }, { key });
const failures = (most: number) => list((reader) => ({ id: uint(reader), status: uint(reader) }), most, "map");
const missedKeys = list((reader) => ({ key: key(reader) ?? "", status: uint(reader) }), MOST_LISTED, "map");

const COMMANDS = {
  HI: struct(
    { id: uint, adm: flag, rnd: sized(32), max: uint, idl: uint, cmd: list(name, 1024) },
    { hub: name, key, tls: sized(8), sep: flag, kep: uint, dup: uint, laz: uint },
  ),
  OK: struct({}, { mor: flag, ttl: uint }),
  ER: struct({ sta: uint }, { err: name, txt: reason, end: flag }),
  IR: struct({ id: uint }, {}),
  MS: struct(
    { sta: uint },
    { cnt: uint, csm: failures(MOST_LISTED), ksm: missedKeys, txt: reason, dup: flag, bsy: flag },
  ),
  MB: struct({ mem: list(contact, 1000) }, { mor: flag }),
  GC: struct({ crd: bytes(2048) }, {}),
  // This client never asks for these two. They are read so that they fail the call that they claim to answer.
  LR: struct({}, {}),
  RR: struct({}, { csm: failures(255) }),

  PI: struct({}, { rcv: flag }),
  SI: struct({ src: uint }, { nam: name, rol: roles }),
  RI: struct({ src: uint }, { msg: bytes(1024) }),
  MI: struct({ src: uint }, { key, ret: name, grp: name, ept: name, ttl: uint, flg: uint, mid, msg }),
  MF: struct({ mid, sta: uint }, {}),
  PR: struct({ grp: name }, { all: list(contact, MOST_LISTED), add: contact, del: contact, end: name }),
  KE: struct({ why: name }, { ept: name }),
  KI: struct(
    { seq: exact, mid },
    {
      key,
      ept: name,
      grp: name,
      nam: name,
      rol: roles,
      at: uint,
      try: uint,
      flg: uint,
      ntc: name,
      rev: uint,
      snd: exact,
      kep: uint,
      msg,
    },
  ),
};

export type Commands = Values<typeof COMMANDS>;
export type Frame = { id: number } & Partial<Commands>;

const frame = struct({ bhubver: uint, id: uint }, COMMANDS);

/** Decodes one whole frame. A command that this release does not know is left out. */
export function decodeFrame(input: Uint8Array): Frame {
  const decoded = frame(new CborReader(input));
  if (decoded.bhubver !== 1) throw notTheProtocol(`it has version ${decoded.bhubver}`);
  if (decoded.id > LAST_ID) throw notTheProtocol("a frame's id has more than 32 bits");
  return decoded;
}

/** The most bytes in a frame with this command. */
export function frameLimit(command: string): number {
  if (command === "MI" || command === "KI") return LARGEST_PAYLOAD + (64 << 10);
  if (command === "MS" || command === "LR") return 41 << 20;
  return command === "PR" ? 97 << 20 : (1 << 20) + (64 << 10);
}
