// Reads PEM text as people save it: with a byte order mark, in UTF-16, with any line ends, indented, or on one line.

import { type Bytes, fromBase64, fromUtf8, latin1 } from "../bytes.js";
import { BhubError } from "../error.js";

export interface PemBlock {
  label: string;
  der: Bytes;
}

const LARGEST = 4 << 20;

/**
 * Keeps the ASCII of a file's text. That drops a byte order mark, and the zero bytes of UTF-16. Text that was copied
 * from a page may have no-break spaces.
 */
export function asciiOf(file: string | Uint8Array): string {
  return (typeof file === "string" ? file : fromUtf8(file)).replaceAll("\xa0", " ").replace(/[^\t-\r -~]/g, "");
}

/** At least one block. `what` names the text in errors, which never show any of it. */
export function readPem(file: string | Uint8Array, what: string): PemBlock[] {
  const unusable = (why: string) => new BhubError("setup", `cannot use ${what}: ${why}`);
  if (typeof file !== "string" && !(file instanceof Uint8Array)) throw unusable("give PEM text, or its bytes");
  if (file.length > LARGEST) throw unusable("it is over 4 MiB, so it is not a PEM file");
  // A variable or a JSON string often has "\n" in place of each line end.
  const text = asciiOf(file).replace(/\\[rn]/g, "\n");
  if (/BEGIN\s+ENCRYPTED|4,ENCRYPTED/.test(text)) {
    throw unusable("it is encrypted; `openssl pkey -in FILE` writes it without the passphrase");
  }
  const blocks = Array.from(text.matchAll(/-----BEGIN ([A-Z0-9 ]{1,60})-----([^-]*)-----END /g), ([, label, body]) => {
    try {
      return { label: label.trim(), der: fromBase64(body) };
    } catch {
      throw unusable("its base64 is damaged; copy the file again");
    }
  });
  if (blocks.length > 0) return blocks;
  if (text.includes("-----BEGIN")) throw unusable("its END line is missing or damaged; copy the whole file");
  if (file[0] === 0x30) throw unusable("it is in DER; convert it to PEM with openssl");
  throw unusable(
    text.trim() ? "it has no BEGIN line; give the contents of a PEM file, and not its path" : "it is empty",
  );
}

export function writePem({ label, der }: PemBlock): string {
  let lines = "";
  for (let at = 0; at < der.length; at += 48) lines += `${btoa(latin1(der.subarray(at, at + 48)))}\n`;
  return `-----BEGIN ${label}-----\n${lines}-----END ${label}-----\n`;
}
