// The handle that applications hold.

import { checkEndpoint, checkGroup, parseAddress } from "../address.js";
import { REACHED_ONE } from "../connection/call.js";
import { BhubError, quoted, withDoubt } from "../error.js";
import { LASTING, makeCard } from "../identity/card.js";
import { MailOpener } from "../identity/mail-seal.js";
import { Endpoint } from "../session/endpoint.js";
import { GroupWatch } from "../session/group-watch.js";
import { Mailbox } from "../session/mailbox.js";
import { type Listener, Session, closedError } from "../session/session.js";
import { close, drain } from "../session/shutdown.js";
import { supervise } from "../session/supervisor.js";
import { HOUR, now } from "../time.js";
import type { Fields } from "../wire/frame-writer.js";
import { ANY_MEMBER, CLEAR, CONFIRM, MOST_LISTED, REQUEST } from "../wire/frames.js";
import { Inbox } from "./inbox.js";
import { amount, bytesOf, checkOptions, checkSignal, readSettings } from "./options.js";
import type {
  ClientEvents,
  ConnectOptions,
  ConnectionState,
  Contact,
  InboxOptions,
  KeepOptions,
  MailboxOptions,
  Payload,
  Receipt,
  RequestOptions,
  SendOptions,
} from "./types.js";
import { Watch } from "./watch.js";

const NO_OPTIONS = Object.freeze({});
const REQUEST_OPTIONS = ["clear", "timeout", "waitForRoom", "waitForConnection"];
const SEND_OPTIONS = [...REQUEST_OPTIONS, "confirm", "anyMember", "skipStalled"];
const KEEP_OPTIONS = ["clear", "id", "keepFor", "notify", "waitForRoom", "waitForConnection"];
const INBOX_OPTIONS = ["holdConfirmations"];
const EVENTS = ["disconnected", "reconnected", "expelled", "rejected", "replyFailed", "tokenNotRenewed", "closed"];

/**
 * Connects to a hub: a `wss://` or `ws://` URL, or in Node.js also `HOST[:PORT]`, bare or after `tls://` or `tcp://`.
 * Several hubs with commas between them are tried in turn, now and whenever the connection is lost.
 */
export async function connect(hubs: string, options: ConnectOptions = NO_OPTIONS): Promise<Client> {
  const session = new Session(await readSettings(hubs, options));
  const signal = checkSignal(options.signal);
  const abort = () => session.end(closedError());
  signal?.throwIfAborted();
  signal?.addEventListener("abort", abort);
  void supervise(session);
  // A connection that is lost as soon as it is made has been made all the same.
  while (!session.hasConnected && !session.ended) await session.changes.wait();
  signal?.removeEventListener("abort", abort);
  signal?.throwIfAborted();
  if (!session.hasConnected) throw session.ended;
  return new Client(session);
}

/**
 * A client of a hub. Any number of calls may be under way, and messages to one address arrive in the order of the
 * calls. When the connection is lost, those calls reject, as do new ones until it is back. The client reconnects by
 * itself with its endpoints, groups and watches, and never sends a live message twice.
 */
export class Client {
  readonly #session: Session;

  /** @internal */
  constructor(session: Session) {
    this.#session = session;
  }

  /** Where others reach this client: its `k.` address if it has a key, and otherwise its number. */
  get address(): string {
    return this.#session.hub.address;
  }

  /** The number of the present connection, or of the last one. */
  get id(): number {
    return this.#session.hub.id;
  }

  /** The largest payload that the hub carries, in bytes. */
  get largestPayload(): number {
    return this.#session.hub.largestPayload;
  }

  get connectionState(): ConnectionState {
    return this.#session.ended ? "closed" : this.#session.connection ? "connected" : "reconnecting";
  }

  /**
   * Sends a message, and resolves once the hub has queued it. To a `k.` address it is sealed. It rejects if the one
   * recipient is not reached; for a group, the receipt names the members who were missed.
   */
  send(to: string | number, payload: Payload, options: SendOptions = NO_OPTIONS): Promise<Receipt> {
    return new Promise((resolve, reject) => {
      checkOptions(options, SEND_OPTIONS);
      const flags = (options.confirm ? CONFIRM : 0) | (options.anyMember ? ANY_MEMBER : 0);
      this.#start(to, payload, options, flags, options.confirm ? () => resolve(REACHED_ONE) : resolve, reject);
    });
  }

  /** Sends a request, to any one member if the address is a group's, and gives the reply. */
  request(
    to: string | number,
    payload: Payload,
    options: RequestOptions = NO_OPTIONS,
  ): Promise<Uint8Array<ArrayBuffer>> {
    return new Promise((resolve, reject) => {
      checkOptions(options, REQUEST_OPTIONS);
      this.#start(to, payload, options, REQUEST, resolve, reject);
    });
  }

  #start(
    address: string | number,
    payload: Payload,
    options: SendOptions,
    flags: number,
    resolve: (result: never) => void,
    reject: (error: BhubError) => void,
  ): void {
    const session = this.#session;
    const to = parseAddress(address);
    const bytes = bytesOf(payload);
    const timeout = amount("timeout", options.timeout) ?? session.settings.timeout;
    const patience = amount("waitForConnection", options.waitForConnection) ?? 0;
    const waitForConnection = to.key || to.isGroup ? patience : 0;
    session.checkSize(bytes);
    if (!session.takesMessage(waitForConnection > 0)) return void session.refuseCall().catch(reject);
    session.liveSends.start({
      to,
      payload: bytes,
      flags: flags | (options.clear || !to.key ? CLEAR : 0) | (to.isGroup && flags & REQUEST ? ANY_MEMBER : 0),
      waitForRoom: amount("waitForRoom", options.waitForRoom, HOUR) ?? 0,
      skipStalled: to.isGroup && !!options.skipStalled,
      waitForConnection,
      ttl: flags & (REQUEST | CONFIRM) ? Math.min(Math.max(timeout, 1), HOUR) : 0,
      resolve,
      reject,
    });
  }

  /**
   * Has the hub keep a message in the mailbox of a key, or of each lasting member of a group, and resolves once it is
   * on the hub's disk. It is sent again until the hub answers, across reconnections too, and stored once.
   */
  keep(to: string, payload: Payload, options: KeepOptions = NO_OPTIONS): Promise<Receipt> {
    return new Promise((resolve, reject) => {
      const session = this.#session;
      checkOptions(options, KEEP_OPTIONS);
      const [address, bytes, { id, notify }] = [parseAddress(to), bytesOf(payload), options];
      if (!address.key && !address.isGroup) throw new BhubError("setup", "a kept message goes to a key or to a group");
      if (notify !== undefined) checkEndpoint(notify);
      session.checkSize(bytes);
      const keepFor = amount("keepFor", options.keepFor, 2 ** 48);
      const patience = amount("waitForConnection", options.waitForConnection) ?? Infinity;
      if (!session.takesMessage(patience > 0)) return resolve(session.refuseCall());
      session.keptSends.start(address, {
        id: id instanceof Uint8Array ? new Uint8Array(id) : id,
        payload: new Uint8Array(bytes),
        isSealed: !!address.key && !options.clear,
        keep: keepFor === undefined ? undefined : Math.max(1, Math.ceil(keepFor / 1000)),
        notify,
        waitForHub: Math.max(1, Math.min(patience || session.settings.timeout, session.requireMailboxes())),
        waitForRoom: amount("waitForRoom", options.waitForRoom) ?? 0,
        resolve,
        reject,
      });
    });
  }

  /** Starts to receive the messages for an endpoint, by default the empty one. Until then, senders are refused. */
  async inbox(endpoint = "", options: InboxOptions = NO_OPTIONS): Promise<Inbox> {
    checkOptions(options, INBOX_OPTIONS);
    return this.#open(endpoint, options);
  }

  /** Like `inbox`, and the endpoint takes requests too. Answer them with `reply`. */
  async serve(endpoint = "", options: InboxOptions = NO_OPTIONS): Promise<Inbox> {
    checkOptions(options, INBOX_OPTIONS);
    return this.#open(endpoint, { ...options, serve: true });
  }

  /**
   * Like `inbox`, and it also gets the mail that the hub has kept for this client's key. The mailbox is made if there
   * is none. Each kept message comes at least once, in order from each sender, until you call its `done`.
   */
  async mailbox(endpoint = "", options: MailboxOptions = NO_OPTIONS): Promise<Inbox> {
    const session = this.#session;
    const { identity } = session.settings;
    checkOptions(options, [...INBOX_OPTIONS, "serve"]);
    session.requireMailboxes();
    if (!identity) throw new BhubError("setup", "a mailbox belongs to an Ed25519 or P-256 key; give the key option");
    const card = await makeCard(LASTING, identity, identity.mailKey.publicKey);
    return this.#open(endpoint, options, new Mailbox(session, endpoint || undefined, card, new MailOpener(identity)));
  }

  async #open(name: string, { serve, holdConfirmations }: MailboxOptions, mailbox?: Mailbox): Promise<Inbox> {
    const session = this.#session;
    checkEndpoint(name);
    const connection = session.forNewCall ?? (await session.refuseCall());
    if (session.endpoints.has(name)) throw new BhubError("setup", `this client has an inbox at "${name}" already`);
    const endpoint = new Endpoint(session, name, !!serve, !!holdConfirmations);
    session.endpoints.set(name, endpoint);
    if (name === "") for (const relay of session.early?.splice(0) ?? []) endpoint.push(relay);
    try {
      await endpoint.open(connection);
      endpoint.mailbox = mailbox;
      if (endpoint.isOpen) await mailbox?.open(connection);
    } catch (error) {
      endpoint.close();
      throw withDoubt(error as BhubError, false);
    }
    return new Inbox(endpoint);
  }

  /** Waits until every `done` and `fail` so far is on the hub's disk. It waits through reconnections. */
  async flushMarks(): Promise<void> {
    const session = this.#session;
    const { marks } = session;
    const { lastLoss } = marks;
    for (;;) {
      const error = marks.takeError();
      if (error) throw error;
      if (marks.lastLoss !== lastLoss) throw marks.lastLoss;
      if (marks.isFlushed) return;
      if (session.ended) throw session.ended;
      await marks.answers.wait();
    }
  }

  /** Deletes this key's mailbox at an endpoint, with its mail. */
  async deleteMailbox(endpoint = ""): Promise<void> {
    checkEndpoint(endpoint);
    await this.#askOfMailboxes({ bd: { ept: endpoint || undefined } });
  }

  /** Has this key's mailboxes get a group's kept messages, connected or not. For its live ones, `join` as well. */
  async joinLasting(group: string): Promise<void> {
    checkGroup(group);
    await this.#askOfMailboxes({ bj: { grp: group } });
  }

  async leaveLasting(group: string): Promise<void> {
    checkGroup(group);
    await this.#askOfMailboxes({ bl: { grp: group } });
  }

  #askOfMailboxes(request: Fields): Promise<unknown> {
    this.#session.requireMailboxes();
    return this.#ask(request);
  }

  #ask(request: Fields): Promise<unknown> {
    return this.#session.forNewCall?.call(request, "OK") ?? this.#session.refuseCall();
  }

  /** Joins the group of this name, which has no `g.`. Its messages come to this client's inboxes. */
  async join(group: string): Promise<void> {
    const session = this.#session;
    checkGroup(group);
    const connection = session.forNewCall ?? (await session.refuseCall());
    const isNew = !session.groups.has(group);
    session.groups.add(group);
    try {
      await connection.call({ jn: { grp: group } }, "OK");
    } catch (error) {
      // After a timeout the hub may still carry out the join, so undo it.
      if (isNew && session.groups.delete(group)) session.link?.post({ lv: { grp: group } });
      throw error;
    }
  }

  /** Leaves a group. While there is no connection, it is enough that the group is not joined again. */
  async leave(group: string): Promise<void> {
    const { groups, link } = this.#session;
    checkGroup(group);
    groups.delete(group);
    try {
      await link?.call({ lv: { grp: group } }, "OK");
    } catch (error) {
      if (!link?.error) throw error;
    }
  }

  /** A group's members, in order of number. */
  async members(group: string): Promise<Contact[]> {
    checkGroup(group);
    return this.#contacts(group);
  }

  /** All the hub's clients, this one included. */
  clients(): Promise<Contact[]> {
    return this.#contacts(undefined);
  }

  async #contacts(grp: string | undefined): Promise<Contact[]> {
    const connection = this.#session.forNewCall ?? (await this.#session.refuseCall());
    const contacts: Contact[] = [];
    while (contacts.length < MOST_LISTED) {
      const aft = contacts.at(-1)?.id;
      const { mem, mor } = await connection.call({ mb: { grp, aft } }, "MB");
      if (mem.some(({ id }, index) => id <= (mem[index - 1]?.id ?? aft ?? -1)) || (mor && mem.length === 0)) break;
      contacts.push(...mem);
      if (!mor) return contacts;
    }
    throw new BhubError("protocol", "the hub's list of clients is out of order, or does not end");
  }

  /** Starts to follow who is in a group. */
  async watch(group: string): Promise<Watch> {
    const session = this.#session;
    checkGroup(group);
    const connection = session.forNewCall ?? (await session.refuseCall());
    if (session.watches.has(group)) throw new BhubError("setup", `this client watches ${group} already`);
    const watch = new GroupWatch(session, group);
    session.watches.set(group, watch);
    try {
      await watch.open(connection);
    } catch (error) {
      watch.close();
      throw error;
    }
    return new Watch(watch);
  }

  /** The milliseconds that a request takes to the hub and back. */
  async ping(): Promise<number> {
    const start = now();
    await this.#ask({ pi: {} });
    return now() - start;
  }

  /** Calls `listener` at each such event, and gives a function that stops that. What a listener throws is logged. */
  on<Name extends keyof ClientEvents>(name: Name, listener: (...details: ClientEvents[Name]) => unknown): () => void {
    const { listeners } = this.#session;
    if (!EVENTS.includes(name))
      throw new BhubError("setup", `${quoted(name)} is no event; there are ${EVENTS.join(", ")}`);
    const known = listeners.get(name) ?? new Set();
    listeners.set(name, known.add(listener as Listener));
    return () => void known.delete(listener as Listener);
  }

  /** Waits until the client is connected. It rejects once the client has ended. */
  async connected(): Promise<void> {
    if (!(await this.#session.connectionBy(Infinity))) throw this.#session.ended;
  }

  /** Waits for the client to end for good, and gives the reason. */
  async closed(): Promise<BhubError> {
    while (!this.#session.ended) await this.#session.changes.wait();
    return this.#session.ended;
  }

  /**
   * Stops taking work, finishes what was accepted, and closes. It leaves every group and drains every inbox. It then
   * waits until each request is answered or out of time, and all mail that was taken is marked, so keep reading
   * meanwhile; `close` cuts that short. If it rejects, some messages may not have arrived.
   */
  drain(): Promise<void> {
    return drain(this.#session, (group) => this.leave(group));
  }

  /** Ends the client once what was started is answered, or the timeout has passed. Inboxes keep their messages. */
  close(): Promise<void> {
    return close(this.#session);
  }
}
