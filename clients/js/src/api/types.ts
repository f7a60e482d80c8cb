// The options that the API takes, and the plain values that it gives. Times are in milliseconds.

import type { BhubError } from "../error.js";
import type { Key } from "./key.js";

/** Text is sent as UTF-8. Bytes are copied at once, so their buffer may be used again. */
export type Payload = string | ArrayBufferView | ArrayBuffer;

export interface ConnectOptions {
  /** Proves this key, and so has its `k.` address. */
  key?: Key;
  /**
   * A JWT for a hub that admits its bearer. A function is called before each connection, and again when half of the
   * token's time is over.
   */
  token?: string | (() => string | Promise<string>);
  /** Node.js only. The contents of a PEM file of certificates to trust, in place of Node's roots. */
  ca?: string | Uint8Array;
  /** Node.js only. The contents of the PEM files of a client certificate. Its key is also the client's identity. */
  certificate?: { chain: string | Uint8Array; key: string | Uint8Array };
  /**
   * Node.js only. Tunnels every connection through this HTTP proxy: `http://HOST:PORT`, or
   * `http://USER:PASSWORD@HOST:PORT`. The hub's certificate is checked as ever. An empty text means no proxy.
   */
  proxy?: string;
  /**
   * Node.js only. If `proxy` is not set, uses the one that `https_proxy` or `HTTPS_PROXY` names. It applies only to TLS,
   * and not to loopback or to the hosts in `no_proxy` or `NO_PROXY`.
   */
  proxyFromEnv?: boolean;
  /** How long each step of connecting, and each answer, may take. Default: 5000. */
  timeout?: number;
  /** Whether to connect again when the connection is lost. Default: true. A kicked or denied client ends either way. */
  reconnect?: boolean;
  /** Keeps trying until a hub can be reached. It still fails if a hub denies the client. */
  waitForHub?: boolean;
  /** Gives up connecting. It has no effect once `connect` has resolved. */
  signal?: AbortSignal;
  /** Rejects every message that is not sealed, which includes all to groups and numbers. */
  sealedOnly?: boolean;
  /** Rejects every message that one of these `k.` addresses has not sealed. */
  onlyFrom?: readonly string[];
  /** How many bytes may wait unread in each inbox, a message counting 256 more than its payload. Default: 2 MiB. */
  inboxLimit?: number;
}

export interface RequestOptions {
  /** Does not seal a message to a `k.` address. Those to a number or a group never are. */
  clear?: boolean;
  /** How long a reply or a confirmation may take, an hour at most. Default: the client's timeout. */
  timeout?: number;
  /** How long the message may wait at the hub for room in a full queue, an hour at most. Order is kept. */
  waitForRoom?: number;
  /**
   * How long to hold the message while the client is reconnecting. One to a number is never held, because after a
   * restart of the hub that number may be another client's.
   */
  waitForConnection?: number;
}

export interface SendOptions extends RequestOptions {
  /** Gives the receipt only once the recipient's program has taken the message. For a group it needs `anyMember`. */
  confirm?: boolean;
  /** Sends to one member of the group, in rotation, and not to all. */
  anyMember?: boolean;
  /** Does not wait for room at a member of the group that has taken nothing for 2 s. The receipt names it. */
  skipStalled?: boolean;
}

export interface KeepOptions {
  /** Does not seal a message to a `k.` address. */
  clear?: boolean;
  /**
   * Your own id for the message: 16 bytes, or text as for `bhclient send --id`. Within the hub's repeat window, a
   * second message with that id from this key to that mailbox is not stored.
   */
  id?: string | Uint8Array;
  /** How long to keep it, rounded up to seconds. Default: as long as the hub allows. */
  keepFor?: number;
  /** The endpoint of this client's own mailbox, which gets a notice if the message does not get through. */
  notify?: string;
  /** How long to wait for room in a full mailbox whose owner is connected. */
  waitForRoom?: number;
  /** How long to go on sending it while the hub is away. Default, and at most: the hub's repeat window. */
  waitForConnection?: number;
}

export interface InboxOptions {
  /** Taking a message does not confirm it: its `done` does, and its `fail` gives the sender an error. */
  holdConfirmations?: boolean;
}

export interface MailboxOptions extends InboxOptions {
  /** The endpoint takes requests too. */
  serve?: boolean;
}

/** Says whom a message reached. For them it is queued on a live connection, confirmed, or on the hub's disk. */
export interface Receipt {
  readonly reached: number;
  /** Whether nobody was missed. Only a message to a group can miss some and not fail. */
  readonly isSuccess: boolean;
  /** The members that were missed, and why. */
  readonly failures: readonly { readonly id: number; readonly status: number }[];
  /** For a kept message to a group, the members with a key that were missed, and why. */
  readonly missedKeys: readonly { readonly key: string; readonly status: number }[];
  /** For a kept message, whether the hub had accepted its id before, and so has not stored it again. */
  readonly isRepeat: boolean;
}

/** A connection's number, and its `k.` address if it has a key. Both are the hub's word. */
export interface Contact {
  readonly id: number;
  readonly key?: string;
}

/** A change in a group that is being watched. */
export type Presence =
  /** All members, in place of whatever was known. It comes first, and again after any gap. */
  | { readonly type: "snapshot"; readonly members: readonly Contact[] }
  | { readonly type: "joined" | "left"; readonly member: Contact }
  /** The watch fell behind and has missed changes. A new snapshot follows. */
  | { readonly type: "lagged" };

/** What a message from a mailbox has that a live one has not. */
export interface Kept {
  /** The id that its sender gave it, in 32 hex digits. With `sealedBy`, it tells a repeat. */
  readonly id: string;
  /** How often the hub has sent it, this time included. */
  readonly tries: number;
  /** When the hub accepted it, by the hub's clock. */
  readonly acceptedAt: Date;
  /** When its sender sealed it, by the sender's clock. The hub cannot change this. */
  readonly sealedAt: Date | undefined;
  /** The expiry that its sender sealed with `keepFor`. */
  readonly sealedUntil: Date | undefined;
  /** Set if it is the hub's notice about your message with this `id`. The payload is then the mailbox's address. */
  readonly notice: "expired" | "purged" | "set_aside" | "other" | undefined;
}

export type ConnectionState = "connected" | "reconnecting" | "closed";

/** What happens to a client, and the arguments that its listeners get. */
export interface ClientEvents {
  /** The connection was lost, or an attempt to make it again has failed. Another follows. */
  disconnected: [error: BhubError];
  /** The client is back with its endpoints, groups and watches. With no key, its address is new. */
  reconnected: [address: string];
  /** The hub no longer lets the client be in a group. */
  expelled: [group: string];
  /** A message was not passed on: its seal was not good, or `sealedOnly` or `onlyFrom` forbids it. */
  rejected: [error: BhubError, from: number];
  /** A reply could not be delivered, as when its caller has left. */
  replyFailed: [error: BhubError, to: number];
  /** No newer token could be had, or the hub refused it. The client tries again until the present one expires. */
  tokenNotRenewed: [error: BhubError];
  /** The client has ended for good. */
  closed: [error: BhubError];
}
