// The hash and the X25519 keys that sealing uses, from WebCrypto.

import { type Bytes, concat, fromBase64, fromHex } from "../bytes.js";
import { BhubError } from "../error.js";

/** The PKCS#8 form of an X25519 key, before its 32 bytes (RFC 8410 section 7). */
const X25519_PKCS8 = fromHex("302e020100300506032b656e04220420");

export function subtle(): SubtleCrypto {
  if (crypto.subtle) return crypto.subtle;
  throw new BhubError("setup", "keys and sealing need WebCrypto; serve this page over https:// or from localhost");
}

export const sha256 = async (bytes: Bytes): Promise<Bytes> => new Uint8Array(await subtle().digest("SHA-256", bytes));

/** An X25519 key whose private half cannot be exported. */
export interface EncryptionKey {
  privateKey: CryptoKey;
  publicKey: Bytes;
}

export async function generateEncryptionKey(): Promise<EncryptionKey> {
  const { privateKey, publicKey } = (await subtle().generateKey("X25519", false, ["deriveBits"])) as CryptoKeyPair;
  return { privateKey, publicKey: new Uint8Array(await subtle().exportKey("raw", publicKey)) };
}

/** The key that follows from `secret` and `info`, by HKDF-SHA256 with no salt. */
export async function deriveEncryptionKey(secret: Bytes, info: Bytes): Promise<EncryptionKey> {
  const material = await subtle().importKey("raw", secret, "HKDF", false, ["deriveBits"]);
  const bits = await subtle().deriveBits(
    { name: "HKDF", hash: "SHA-256", salt: new Uint8Array(), info },
    material,
    256,
  );
  const pkcs8 = concat(X25519_PKCS8, new Uint8Array(bits));
  const load = (extractable: boolean) => subtle().importKey("pkcs8", pkcs8, "X25519", extractable, ["deriveBits"]);
  const { x } = await subtle().exportKey("jwk", await load(true));
  return { privateKey: await load(false), publicKey: fromBase64(x!) };
}
