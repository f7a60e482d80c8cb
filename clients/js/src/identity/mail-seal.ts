// End-to-end encryption of kept messages ("Sealing kept messages" in docs/protocol.md). The recipient's key follows
// from its identity, and it remembers nothing, because mail may come any number of times.

import { type Bytes, concat, fromBase64, toBigEndian } from "../bytes.js";
import { BhubError } from "../error.js";
import { HOUR } from "../time.js";
import { LASTING } from "./card.js";
import { type CipherKey, MOST_MESSAGES, countedNonce, decrypt, encrypt } from "./cipher.js";
import { setUpRecipient, setUpSender } from "./hpke.js";
import { type Identity, readSigned, verify, writeSigned } from "./identity.js";
import { SetupCache } from "./setup-cache.js";

/** In milliseconds since 1970, by the sender's clock. `expires` is 0 if the sender has set no limit. */
export interface Times {
  sent: number;
  expires: number;
}

export interface OpenedMail extends Times {
  sender: string;
  isProved: boolean;
  payload: Bytes;
}

const EXPORTED = "bhub mail";

const isInLife = (age: number | bigint) => age >= 0 && age <= HOUR;

const setupInfo = (owner: string, encryptionKey: Bytes, sender: Bytes) =>
  concat("bhub mail v1\0", fromBase64(owner.slice(2)), encryptionKey, sender);

/** Seals to one owner's checked encryption key, with a new set-up whenever the last is used up or too old. */
export class MailSealer {
  #setup: Promise<{ header: Bytes; key: CipherKey }> | undefined;
  #made = 0;
  #count = 0;

  /** `isProved` says that `sender` is the client's address, and not a key that was made to be thrown away. */
  constructor(
    private readonly sender: Identity,
    private readonly isProved: boolean,
    private readonly owner: string,
    private readonly encryptionKey: Bytes,
  ) {}

  async seal(mid: Bytes, endpoint: string, { sent, expires }: Times, payload: Bytes): Promise<Bytes> {
    if (!this.#setup || this.#count >= MOST_MESSAGES || !isInLife(sent - this.#made)) {
      [this.#setup, this.#made, this.#count] = [this.#setUp(sent), sent, 0];
    }
    const count = ++this.#count;
    const { header, key } = await this.#setup;
    const clear = concat(header, toBigEndian(count), toBigEndian(sent), toBigEndian(expires));
    return concat(clear, await encrypt(key, countedNonce(count), concat(clear, mid, endpoint), payload));
  }

  async #setUp(made: number) {
    const info = setupInfo(this.owner, this.encryptionKey, this.sender.publicKey);
    const { enc, exportKey } = await setUpSender(this.encryptionKey, info);
    const terms = concat(enc, toBigEndian(made), [+this.isProved]);
    const header = concat([LASTING.version], terms, await writeSigned(this.sender, concat(info, terms)));
    return { header, key: await exportKey(EXPORTED) };
  }
}

/** Opens the mail of one key. */
export class MailOpener {
  readonly #setups = new SetupCache<{ sender: string; key: CipherKey }>();

  constructor(private readonly owner: Identity) {}

  async open(mid: Bytes, endpoint: string, sealed: Bytes): Promise<OpenedMail> {
    try {
      const [terms, signed] = [sealed.subarray(1, 42), readSigned(sealed, 42)];
      const { end } = signed;
      const times = new DataView(sealed.buffer, sealed.byteOffset, sealed.length);
      const [made, sent, expires] = [33, end + 8, end + 16].map((at) => times.getBigUint64(at));
      if (sealed[0] !== LASTING.version || sealed[41] > 1 || !isInLife(sent - made)) throw new Error("bad terms");
      const { sender, key } = await this.#setups.get(sealed.subarray(0, end), async () => {
        const { address, mailKey } = this.owner;
        const info = setupInfo(address, mailKey.publicKey, signed.publicKey);
        const signer = await verify(signed, concat(info, terms));
        return { sender: signer, key: await (await setUpRecipient(mailKey, terms.subarray(0, 32), info))(EXPORTED) };
      });
      const nonce = concat([0, 0, 0, 0], sealed.subarray(end, end + 8));
      const associated = concat(sealed.subarray(0, end + 24), mid, endpoint);
      const payload = await decrypt(key, nonce, associated, sealed.subarray(end + 24));
      return { sender, isProved: sealed[41] === 1, sent: Number(sent), expires: Number(expires), payload };
    } catch {
      throw new BhubError("seal", "its seal is broken: it was altered or forged, or sealed for another mailbox");
    }
  }
}
