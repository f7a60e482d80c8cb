// HPKE (RFC 9180) in base mode, with DHKEM(X25519, HKDF-SHA256), HKDF-SHA256 and the export-only AEAD.
//
// This is only the key schedule, on WebCrypto's X25519 and HMAC. @hpke/core would take the module past 30 KB.

import { type Bytes, EMPTY, concat } from "../bytes.js";
import { type CipherKey, cipherKey } from "./cipher.js";
import { type EncryptionKey, generateEncryptionKey, subtle } from "./primitives.js";

/** Gives the AES-256-GCM key that a context exports under this label. */
export type Exporter = (label: string) => Promise<CipherKey>;

// The `suite_id` of sections 4.1 and 5.1.
const KEM = concat("KEM", [0, 0x20]);
const SUITE = concat("HPKE", [0, 0x20, 0, 1, 0xff, 0xff]);

const MODE_BASE = 0;

/** HKDF takes a missing salt to be zeros of the hash's length (RFC 5869 section 2.2). */
const NO_SALT = new Uint8Array(32);

async function hmac(key: Bytes, message: Bytes): Promise<Bytes> {
  const imported = await subtle().importKey("raw", key, { name: "HMAC", hash: "SHA-256" }, false, ["sign"]);
  return new Uint8Array(await subtle().sign("HMAC", imported, message));
}

const labeledExtract = (suite: Bytes, salt: Bytes, label: string, material: Bytes) =>
  hmac(salt, concat("HPKE-v1", suite, label, material));

/** Every output here has 32 bytes, which is the first block of HKDF-Expand. */
const labeledExpand = (suite: Bytes, key: Bytes, label: string, info: Bytes | string) =>
  hmac(key, concat([0, 32], "HPKE-v1", suite, label, info, [1]));

/** `ExtractAndExpand` of section 4.1, `KeySchedule` of section 5.1, and `Export` of section 5.3. */
async function schedule(own: EncryptionKey, other: Bytes, kemContext: Bytes, info: Bytes): Promise<Exporter> {
  const peer = await subtle().importKey("raw", other, "X25519", false, []);
  const agreed = new Uint8Array(await subtle().deriveBits({ name: "X25519", public: peer }, own.privateKey, 256));
  // Section 7.1.4.
  if (agreed.reduce((bits, byte) => bits | byte) === 0) throw new Error("the X25519 key has a small order");
  const extracted = await labeledExtract(KEM, NO_SALT, "eae_prk", agreed);
  const shared = await labeledExpand(KEM, extracted, "shared_secret", kemContext);
  const [pskIdHash, infoHash, secret] = await Promise.all([
    labeledExtract(SUITE, NO_SALT, "psk_id_hash", EMPTY),
    labeledExtract(SUITE, NO_SALT, "info_hash", info),
    labeledExtract(SUITE, shared, "secret", EMPTY),
  ]);
  const exporterSecret = await labeledExpand(SUITE, secret, "exp", concat([MODE_BASE], pskIdHash, infoHash));
  return async (label) => cipherKey(await labeledExpand(SUITE, exporterSecret, "sec", label));
}

/** `SetupBaseS`. */
export async function setUpSender(recipient: Bytes, info: Bytes): Promise<{ enc: Bytes; exportKey: Exporter }> {
  const ephemeral = await generateEncryptionKey();
  const enc = ephemeral.publicKey;
  return { enc, exportKey: await schedule(ephemeral, recipient, concat(enc, recipient), info) };
}

/** `SetupBaseR`. */
export const setUpRecipient = (key: EncryptionKey, enc: Bytes, info: Bytes): Promise<Exporter> =>
  schedule(key, enc, concat(enc, key.publicKey), info);
