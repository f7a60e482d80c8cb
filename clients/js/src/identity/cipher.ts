// AES-256-GCM with its tag at the end, as both kinds of sealing use it.
//
// In Node.js every WebCrypto call goes to another thread and back, which costs several times what a short message
// does. So there, short messages use Node's own cipher.

import type { KeyObject } from "node:crypto";
import { type Bytes, concat, toBigEndian } from "../bytes.js";
import { subtle } from "./primitives.js";

/** Keeps each key far inside AES-GCM's bounds. */
export const MOST_MESSAGES = 1 << 24;

const LONGEST_ON_THIS_THREAD = 16 << 10;
const TAG_LENGTH = 16;

const node = globalThis.process?.getBuiltinModule?.("node:crypto");

export interface CipherKey {
  web: CryptoKey;
  native: KeyObject | undefined;
}

export const cipherKey = async (secret: Bytes): Promise<CipherKey> => ({
  web: await subtle().importKey("raw", secret, "AES-GCM", false, ["encrypt", "decrypt"]),
  native: node?.createSecretKey(secret),
});

export const countedNonce = (count: number): Bytes => toBigEndian(count, 12);

export async function encrypt(key: CipherKey, iv: Bytes, additionalData: Bytes, payload: Bytes): Promise<Bytes> {
  if (!key.native || payload.length > LONGEST_ON_THIS_THREAD) {
    return new Uint8Array(await subtle().encrypt({ name: "AES-GCM", iv, additionalData }, key.web, payload));
  }
  const cipher = node.createCipheriv("aes-256-gcm", key.native, iv).setAAD(additionalData);
  return concat(cipher.update(payload), cipher.final(), cipher.getAuthTag());
}

/** Rejects if the tag is wrong. */
export async function decrypt(key: CipherKey, iv: Bytes, additionalData: Bytes, sealed: Bytes): Promise<Bytes> {
  if (!key.native || sealed.length > LONGEST_ON_THIS_THREAD) {
    return new Uint8Array(await subtle().decrypt({ name: "AES-GCM", iv, additionalData }, key.web, sealed));
  }
  const cipher = node.createDecipheriv("aes-256-gcm", key.native, iv, { authTagLength: TAG_LENGTH });
  cipher.setAAD(additionalData).setAuthTag(sealed.subarray(-TAG_LENGTH));
  return concat(cipher.update(sealed.subarray(0, -TAG_LENGTH)), cipher.final());
}
