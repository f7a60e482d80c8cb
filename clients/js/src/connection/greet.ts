// Says hello on a new connection, and proves the client's key and token.

import { hasAt } from "../bytes.js";
import { BhubError } from "../error.js";
import { type Identity, addressOf, proofStatement, sign } from "../identity/identity.js";
import { HOUR } from "../time.js";
import type { Transport } from "../transport/transport.js";
import { LARGEST_PAYLOAD } from "../wire/frames.js";
import type { Connection } from "./connection.js";
import { type Shown, showToken, throwAsDenial } from "./token.js";

/** What the hub has said of itself and of this client. */
export interface HubInfo {
  id: number;
  address: string;
  largestPayload: number;
  hasSeparateCredit: boolean;
  /** For how long a kept message may be sent again. It is undefined if the hub has no mailboxes. */
  repeatWindow: number | undefined;
  /** For how long the hub may hold back a lazy receipt. It is Infinity if the hub knows none. */
  longestHold: number;
}

interface Greeting {
  /** `HOST:PORT`. */
  dialled: string;
  credit: number;
  identity: Identity | undefined;
  token: string | undefined;
}

export async function greet(
  connection: Connection,
  { channel, certifiedKey }: Transport,
  { dialled, credit, identity, token }: Greeting,
): Promise<{ hub: HubInfo; shown: Shown | undefined }> {
  // A hub that knows only the core commands ignores the hello, and answers the `ir` beside it.
  const hello = await connection.call({ hi: { win: credit, sep: true, who: true }, ir: {} }, "HI", undefined, 0);
  const takesTokens = hello.cmd.includes("tk");
  if (token && !takesTokens) {
    throw new BhubError("denied", "this hub takes no tokens; it needs an [[access.issuer]], or to have issued one");
  }
  if (!hello.adm && !identity && !hello.key && !token) {
    const ways = takesTokens ? "a token, or a key or certificate that it accepts" : "a key; give the key option";
    throw new BhubError("denied", `this hub admits only clients with ${ways}`);
  }
  // The key that the hub reports counts only if it is that of our certificate, or the hub could choose our address.
  const certified = certifiedKey && hello.key && (await addressOf(certifiedKey)) === hello.key ? hello.key : undefined;
  if (identity && hello.key && hello.key !== identity.address) {
    throw new BhubError("setup", "the key is not that of the client certificate");
  }
  if (identity && !hello.key) {
    // The hub's channel binding differs from ours if a proxy ends TLS. The proof then names what was dialled.
    const isBound = channel && hello.tls && hasAt(channel, 0, hello.tls);
    const sig = await sign(identity, proofStatement(hello.rnd, isBound ? channel : dialled));
    await connection.call({ pf: { key: identity.publicKey, sig, aud: isBound ? undefined : dialled } }, "OK");
  }
  const shown = token ? await showToken(connection, token) : undefined;
  // A hub that takes tokens accepts the proof of a key that it does not admit.
  if (!token && takesTokens && !hello.adm) await connection.call({ ir: {} }, "IR").catch(throwAsDenial);
  connection.watchSilence(Math.min(Math.max(hello.idl, 10), 24 * HOUR));
  const hub = {
    id: hello.id,
    address: identity?.address ?? certified ?? `${hello.id}`,
    largestPayload: Math.min(hello.max, LARGEST_PAYLOAD),
    hasSeparateCredit: !!hello.sep,
    repeatWindow: hello.dup,
    longestHold: hello.laz ?? Infinity,
  };
  return { hub, shown };
}
