// Flow control. The hub sends no more than it has credit for, so the connection is always read, and answers always
// get through. Credit goes back as the application takes its messages.

import { BhubError } from "../error.js";
import { now } from "../time.js";
import type { Endpoint } from "./endpoint.js";
import type { Session } from "./session.js";
import { type SenderDetails, SharedDetails } from "./shared-details.js";

/** What an honest hub may send beyond its credit: a whole queue at a drain or a shutdown, or one large message. */
const OVERDRAFT = 128 << 20;

/** While over half of a window is unread, credit goes back this often, so the hub sees that the client is reading. */
const ACK_INTERVAL = 10;

/** One window: an endpoint's, or the connection's. It counts in weight, which is a payload's length plus 256. */
export class CreditWindow {
  unread = 0;
  /** Taken, and not yet given back to the hub. */
  unacknowledged = 0;
  acknowledgedAt = 0;

  /** Starts afresh for a new connection or endpoint, and gives the credit that the hub starts with. */
  restart(limit: number): number {
    this.unacknowledged = 0;
    return Math.max(0, limit - this.unread);
  }
}

export class Credit {
  /** A hub of release 0.1.0 has this window alone. With a later one, it is for presence. */
  readonly #shared = new CreditWindow();
  readonly #details = new SharedDetails();
  #isSeparate = false;
  #inHello = 0;

  constructor(private readonly session: Session) {}

  /** The credit for the hello of a new connection. */
  forHello(): number {
    return (this.#inHello = this.#shared.restart(this.session.settings.inboxLimit));
  }

  /** Makes up what the hello held back, now that the hub has said how it counts. */
  start(): void {
    const { hub, link, settings } = this.session;
    this.#isSeparate = hub.hasSeparateCredit;
    const free = this.#shared.restart(settings.inboxLimit);
    const more = (this.#isSeparate ? settings.inboxLimit : free) - this.#inHello;
    if (more > 0) link?.post({ ak: { n: more } });
  }

  /** The credit with which an endpoint is opened, if it has its own. */
  forEndpoint({ window }: Endpoint): number | undefined {
    return this.#isSeparate ? window.restart(this.session.settings.inboxLimit) : undefined;
  }

  /** Counts a message. It throws if the hub takes no notice of credit, since memory would then have no bound. */
  arrived(endpoint: Endpoint | undefined, weight: number, details: SenderDetails | undefined): void {
    const { endpoints, settings, hub } = this.session;
    const memory = this.#shared.unread + this.#details.memory;
    if (memory > OVERDRAFT) {
      const allowed = OVERDRAFT + (endpoints.size + 1) * (settings.inboxLimit + hub.largestPayload);
      if (memory > allowed) throw new BhubError("protocol", "the hub sends far more than its credit allows");
    }
    if (details) this.#details.count(details, 1);
    this.#shared.unread += weight;
    if (endpoint) endpoint.window.unread += weight;
  }

  /** A message has been taken or thrown away. `endpoint` is the one that it was counted for. */
  taken(endpoint: Endpoint | undefined, weight: number, details: SenderDetails | undefined): void {
    if (details) this.#details.count(details, -1);
    this.#shared.unread -= weight;
    if (endpoint) endpoint.window.unread -= weight;
    if (!this.#isSeparate) this.giveBack(weight);
    else if (endpoint?.isOpen) this.#release(endpoint.window, weight, endpoint.name);
  }

  /** For what holds no credit once it has arrived. */
  giveBack(weight: number): void {
    this.#release(this.#shared, weight, undefined);
  }

  #release(window: CreditWindow, weight: number, ept: string | undefined): void {
    const limit = this.session.settings.inboxLimit;
    window.unacknowledged += weight;
    if (window.unacknowledged <= limit / 8) {
      if (window.unread <= limit / 2 || now() < window.acknowledgedAt + ACK_INTERVAL) return;
      window.acknowledgedAt = now();
    }
    this.session.link?.post({ ak: { n: window.unacknowledged, ept } });
    window.unacknowledged = 0;
  }
}
