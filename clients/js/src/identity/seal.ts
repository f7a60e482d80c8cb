// End-to-end encryption of live messages and their responses ("Sealing" in docs/protocol.md).

import { type Bytes, concat, hasAt, latin1, random, readBigEndian, toBigEndian } from "../bytes.js";
import { BhubError } from "../error.js";
import { LIVE, cardId, makeCard, verifyCard } from "./card.js";
import { type CipherKey, MOST_MESSAGES, countedNonce, decrypt, encrypt } from "./cipher.js";
import { type Exporter, setUpRecipient, setUpSender } from "./hpke.js";
import { type Identity, readSigned, verify, writeSigned } from "./identity.js";
import { type EncryptionKey, generateEncryptionKey } from "./primitives.js";
import { SetupCache } from "./setup-cache.js";
import { type Stamp, readStamp } from "./stamp.js";

/** What a hub sees of a message, and must not be able to change. */
export interface Label {
  mid: Bytes;
  flags: number;
  endpoint: string;
}

interface Keys {
  messages: CipherKey;
  replies: CipherKey;
}

/** A recipient remembers every set-up while its card is good, to know a replay. After this many it makes a new card. */
const MOST_SETUPS = 16 << 10;

const setupInfo = (card: Bytes, sender: Bytes) => concat("bhub seal v1\0", card, sender);
const associatedData = (header: Bytes, { mid, flags, endpoint }: Label) => concat(header, mid, [flags], endpoint);

const exportKeys = async (exportKey: Exporter): Promise<Keys> => ({
  messages: await exportKey("bhub message"),
  replies: await exportKey("bhub reply"),
});

const notOurs = () => new BhubError("seal", "it was sealed for another recipient, or for an earlier run of this one");

export async function sealResponse(key: CipherKey, mid: Bytes, flags: number, payload: Bytes): Promise<Bytes> {
  const nonce = random(12);
  return concat(nonce, await encrypt(key, nonce, concat(mid, [flags]), payload));
}

export const openResponse = (key: CipherKey, mid: Bytes, flags: number, sealed: Bytes): Promise<Bytes> =>
  decrypt(key, sealed.subarray(0, 12), concat(mid, [flags]), sealed.subarray(12));

/** A sender's end of one set-up. Its messages must reach the recipient in the order of the calls to `seal`. */
export class Sealer {
  #count = 0;

  private constructor(
    readonly card: Bytes,
    readonly cardId: Bytes,
    readonly keys: Keys,
    private readonly header: Bytes,
  ) {}

  /** Rejects unless the key of the address `owner` has signed the card. */
  static async create(sender: Identity, card: Bytes, owner: string): Promise<Sealer> {
    const info = setupInfo(card, sender.publicKey);
    const { enc, exportKey } = await setUpSender(await verifyCard(LIVE, card, owner), info);
    const id = await cardId(card);
    const header = concat([LIVE.version], id, enc, await writeSigned(sender, concat(info, enc)));
    return new Sealer(card, id, await exportKeys(exportKey), header);
  }

  get isExhausted(): boolean {
    return this.#count >= MOST_MESSAGES;
  }

  async seal(label: Label, payload: Bytes): Promise<Bytes> {
    const count = ++this.#count;
    const sealed = await encrypt(this.keys.messages, countedNonce(count), associatedData(this.header, label), payload);
    return concat(this.header, toBigEndian(count), sealed);
  }
}

/** One card of a recipient, and all that was set up for it. */
interface Generation {
  card: Bytes;
  id: Bytes;
  key: EncryptionKey;
  setups: SetupCache<Keys & { sender: string }>;
  /** The last count of each set-up, by its encapsulated key. */
  counts: Map<string, number>;
  /** The last stamp's serial in each sequence, among what was accepted while this card was current. */
  serials: Map<string, number>;
}

export interface Opened {
  sender: string;
  payload: Bytes;
  replyKey: CipherKey;
  stamp: Stamp | undefined;
  /** The same for all messages whose order the seal vouches for. */
  sequence: string;
  generation: Generation;
  enc: string;
  count: number;
}

async function newGeneration(owner: Identity): Promise<Generation> {
  const key = await generateEncryptionKey();
  const card = await makeCard(LIVE, owner, key.publicKey);
  return { card, id: await cardId(card), key, setups: new SetupCache(), counts: new Map(), serials: new Map() };
}

/** A recipient's cards. Any number of messages may be in `open` at once; they then go to `accept` in order. */
export class Opener {
  /**
   * The newest first. A hub accepts messages for the last two cards, and the one before those is for what it had accepted
   * by the time that it learnt of the newest.
   */
  #earlier: Generation[] = [];
  /** Since the card last changed, for whichever card. */
  #newSetups = 0;
  #isRenewing = false;

  private constructor(
    private readonly owner: Identity,
    private current: Generation,
    private readonly onNewCard: (card: Bytes) => void,
  ) {}

  static async create(owner: Identity, onNewCard: (card: Bytes) => void): Promise<Opener> {
    return new Opener(owner, await newGeneration(owner), onNewCard);
  }

  get card(): Bytes {
    return this.current.card;
  }

  /** Checks the seal, but not whether the message is a replay. */
  async open(label: Label, sealed: Bytes): Promise<Opened> {
    const generation = [this.current, ...this.#earlier].find((known) => hasAt(sealed, 1, known.id));
    if (!generation || sealed[0] !== LIVE.version) throw notOurs();
    try {
      const [enc, signed] = [sealed.subarray(9, 41), readSigned(sealed, 41)];
      const header = sealed.subarray(0, signed.end);
      const { sender, messages, replies } = await generation.setups.get(header, async () => {
        const info = setupInfo(generation.card, signed.publicKey);
        const signer = await verify(signed, concat(info, enc));
        return { sender: signer, ...(await exportKeys(await setUpRecipient(generation.key, enc, info))) };
      });
      const count = readBigEndian(sealed, signed.end);
      const nonce = concat([0, 0, 0, 0], sealed.subarray(signed.end, signed.end + 8));
      const payload = await decrypt(messages, nonce, associatedData(header, label), sealed.subarray(signed.end + 8));
      const stamp = readStamp(label.mid);
      // A set-up orders only its own messages, and a hub can make a sender start another.
      const sequence = stamp ? sender + latin1(stamp.run) + label.endpoint : latin1(enc);
      return { sender, payload, replyKey: replies, stamp, sequence, generation, enc: latin1(enc), count };
    } catch {
      throw new BhubError("seal", "its seal is broken: it was altered or forged");
    }
  }

  /** Throws if the message has been accepted before, or was sealed before one that has. */
  accept({ generation, enc, count, stamp, sequence }: Opened): void {
    const { serials } = this.current;
    const lastCount = generation.counts.get(enc);
    const known = [this.current, ...this.#earlier];
    const lastSerial = known.find((one) => one.serials.has(sequence))?.serials.get(sequence) ?? -1;
    if (!known.includes(generation)) throw notOurs();
    if (count <= (lastCount ?? 0) || (stamp && stamp.serial <= lastSerial)) {
      throw new BhubError("seal", "it has been delivered before, or out of order");
    }
    generation.counts.set(enc, count);
    if (stamp) serials.set(sequence, stamp.serial);
    if (!lastCount) this.#newSetups++;
    if (this.#newSetups >= MOST_SETUPS || serials.size >= 4 * MOST_SETUPS) this.#renew();
  }

  #renew(): void {
    if (this.#isRenewing) return;
    this.#isRenewing = true;
    newGeneration(this.owner)
      .then((next) => {
        [this.#earlier, this.current] = [[this.current, ...this.#earlier.slice(0, 1)], next];
        this.#newSetups = 0;
        this.onNewCard(next.card);
      })
      // The next message brings another try.
      .catch(() => {})
      .finally(() => (this.#isRenewing = false));
  }
}
