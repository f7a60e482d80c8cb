// A card is an encryption key that a client's identity key has signed.

import { type Bytes, concat } from "../bytes.js";
import { BhubError } from "../error.js";
import { type Identity, readSigned, verify, writeSigned } from "./identity.js";
import { sha256 } from "./primitives.js";

export interface CardKind {
  version: number;
  label: string;
}

/** For live messages. Its key is only ever in the memory of one client. */
export const LIVE: CardKind = { version: 1, label: "bhub card v1\0" };

/** For kept messages. Its key follows from the owner's. */
export const LASTING: CardKind = { version: 2, label: "bhub mail card v1\0" };

export const makeCard = async (kind: CardKind, owner: Identity, encryptionKey: Bytes): Promise<Bytes> =>
  concat([kind.version], encryptionKey, await writeSigned(owner, concat(kind.label, encryptionKey)));

export const cardId = async (card: Bytes): Promise<Bytes> => (await sha256(card)).slice(0, 8);

/** Gives the card's encryption key, and rejects unless the key of the address `owner` has signed it. */
export async function verifyCard(kind: CardKind, card: Bytes, owner: string): Promise<Bytes> {
  const encryptionKey = card.slice(1, 33);
  try {
    const signed = readSigned(card, 33);
    const signer = await verify(signed, concat(kind.label, encryptionKey));
    if (card[0] === kind.version && signed.end === card.length && signer === owner) return encryptionKey;
  } catch (error) {
    if (error instanceof BhubError) throw error;
  }
  throw new BhubError("seal", `the hub gave an encryption key that ${owner} has not signed`);
}
