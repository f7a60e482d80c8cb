// A client's signing key, Ed25519 or P-256, and the signatures that the protocol makes with it.

import { type Bytes, concat, equal, fromBase64, fromHex, hasAt, random, toBase64Url } from "../bytes.js";
import { BhubError } from "../error.js";
import type { PemBlock } from "./pem.js";
import { type EncryptionKey, deriveEncryptionKey, sha256, subtle } from "./primitives.js";

/** Plain data, so that IndexedDB can store it. */
export interface Identity {
  address: string;
  /** The DER SubjectPublicKeyInfo. */
  publicKey: Bytes;
  privateKey: CryptoKey;
  /** Opens kept messages. It is derived at once, because that needs the bytes of the private key. */
  mailKey: EncryptionKey;
}

const ED25519 = { name: "Ed25519" };
const P256 = { name: "ECDSA", namedCurve: "P-256", hash: "SHA-256" };

// The algorithm identifiers of RFC 8410 and RFC 5480.
const ED25519_ID = fromHex("300506032b6570");
const P256_ID = fromHex("301306072a8648ce3d020106082a8648ce3d030107");

// How each SubjectPublicKeyInfo starts. Only these forms are taken, so that a key has one address and no more.
const ED25519_INFO = concat([0x30, 0x2a], ED25519_ID, [3, 0x21, 0]);
const P256_INFO = concat([0x30, 0x59], P256_ID, [3, 0x42, 0, 4]);

function der(tag: number, ...parts: ArrayLike<number>[]): Bytes {
  const content = concat(...parts);
  return concat(content.length < 0x80 ? [tag] : [tag, 0x81], [content.length], content);
}

const pkcs8 = (algorithm: Bytes, key: Bytes) => der(0x30, [2, 1, 0], algorithm, der(4, key));

export const addressOf = async (publicKey: Bytes): Promise<string> => `k.${toBase64Url(await sha256(publicKey))}`;

export const generateIdentity = (extractable: boolean): Promise<Identity> =>
  importIdentity(pkcs8(ED25519_ID, der(4, random(32))), ED25519, extractable);

/** From PKCS#8, or SEC1 for P-256. It is undefined for a key of another kind, or a damaged one. */
export async function identityFromDer({ label, der: key }: PemBlock): Promise<Identity | undefined> {
  // In PKCS#8 the algorithm follows the sequence's head and the version.
  const algorithm = (key[1] < 0x80 ? 2 : key[1] - 0x7e) + 3;
  const seed = key.subarray(algorithm + ED25519_ID.length + 2).subarray(0, 34);
  try {
    if (label === "EC PRIVATE KEY") return await importIdentity(pkcs8(P256_ID, key), P256, true);
    if (hasAt(key, algorithm, P256_ID)) return await importIdentity(key, P256, true);
    // WebCrypto does not read version 2, which has the public key after the seed.
    if (hasAt(key, algorithm, ED25519_ID)) return await importIdentity(pkcs8(ED25519_ID, seed), ED25519, true);
  } catch (error) {
    if (error instanceof BhubError) throw error;
  }
  return undefined;
}

async function importIdentity(key: Bytes, algorithm: Algorithm, extractable: boolean): Promise<Identity> {
  const load = (mayExport: boolean) => subtle().importKey("pkcs8", key, algorithm, mayExport, ["sign"]);
  try {
    const readable = await load(true);
    const { d, x, y } = await subtle().exportKey("jwk", readable);
    const publicKey = y ? concat(P256_INFO, fromBase64(x!), fromBase64(y)) : concat(ED25519_INFO, fromBase64(x!));
    return {
      address: await addressOf(publicKey),
      publicKey,
      privateKey: extractable ? readable : await load(false),
      mailKey: await deriveEncryptionKey(fromBase64(d!), concat("bhub mail key v1\0", publicKey)),
    };
  } catch (cause) {
    if ((cause as Error).name !== "NotSupportedError") throw cause;
    throw new BhubError("setup", "keys and sealing need Ed25519 and X25519 in WebCrypto; update the browser", {
      cause,
    });
  }
}

/** WebCrypto's ECDSA signature is r and s side by side, and the protocol's is in ASN.1. */
function toAsn1(signature: Bytes): Bytes {
  const integer = (digits: Bytes): Bytes =>
    digits.length > 1 && digits[0] === 0 ? integer(digits.subarray(1)) : der(2, digits[0] < 0x80 ? [] : [0], digits);
  return der(0x30, integer(signature.subarray(0, 32)), integer(signature.subarray(32)));
}

function fromAsn1(signature: Bytes): Bytes {
  const padded = (digits: Bytes) => concat(new Uint8Array(32), digits).subarray(-32);
  const endOfR = 4 + signature[3];
  const plain = concat(padded(signature.subarray(4, endOfR)), padded(signature.subarray(endOfR + 2)));
  if (!equal(toAsn1(plain), signature)) throw new Error("the signature is not in DER");
  return plain;
}

export async function sign({ privateKey }: Identity, message: Bytes): Promise<Bytes> {
  const isP256 = privateKey.algorithm.name === P256.name;
  const signature = new Uint8Array(await subtle().sign(isP256 ? P256 : ED25519, privateKey, message));
  return isP256 ? toAsn1(signature) : signature;
}

/** `signed(m)` of the protocol: the public key and its signature, each after a byte of length. */
export async function writeSigned(identity: Identity, message: Bytes): Promise<Bytes> {
  const signature = await sign(identity, message);
  return concat([identity.publicKey.length], identity.publicKey, [signature.length], signature);
}

export interface Signed {
  publicKey: Bytes;
  signature: Bytes;
  /** The offset of what follows. */
  end: number;
}

/** Takes apart what `writeSigned` wrote at that offset, and throws if it is cut short. */
export function readSigned(input: Bytes, at: number): Signed {
  const middle = at + 1 + input[at];
  const end = middle + 1 + input[middle];
  if (!(end <= input.length)) throw new Error("the signature is cut short");
  return { publicKey: input.subarray(at + 1, middle), signature: input.subarray(middle + 1, end), end };
}

/** Gives the signer's address, and rejects unless the signature is good. */
export async function verify({ publicKey, signature }: Omit<Signed, "end">, message: Bytes): Promise<string> {
  const isP256 = publicKey.length === P256_INFO.length + 64 && hasAt(publicKey, 0, P256_INFO);
  if (isP256 || (publicKey.length === ED25519_INFO.length + 32 && hasAt(publicKey, 0, ED25519_INFO))) {
    const algorithm = isP256 ? P256 : ED25519;
    const key = await subtle().importKey("spki", publicKey, algorithm, false, ["verify"]);
    if (await subtle().verify(algorithm, key, isP256 ? fromAsn1(signature) : signature, message)) {
      return addressOf(publicKey);
    }
  }
  throw new Error("the signature is wrong");
}

/** What a proof signs: the hub's nonce, and the TLS exporter's value or else the name that was dialled. */
export const proofStatement = (nonce: Bytes, binding: Uint8Array | string): Bytes =>
  concat("bhub proof v1\0", nonce, [typeof binding === "string" ? 2 : 1], binding);
