// What can go wrong for a client.

/** The hub's statuses. Treat any other number as a failure. */
export const Status = Object.freeze({
  SUCCESS: 0,
  INVALID_ID: 1,
  NO_BUFFER: 2,
  CONNECTION_ERROR: 3,
  ENCODING_ERROR: 4,
  TIMEOUT: 5,
  TOO_LONG: 6,
  NO_SERVICE: 7,
  DENIED: 8,
  UNSUPPORTED: 9,
  STALE_CARD: 10,
  OUT_OF_ORDER: 11,
});

/** The kinds of {@link BhubError}. A later release may add more. */
export type ErrorKind =
  /** An address, name, option, certificate or key that the application gave cannot be used. */
  | "setup"
  /** No connection could be made. */
  | "unreachable"
  /** The hub's certificate was refused. */
  | "certificate"
  /** TLS failed for another reason. */
  | "tls"
  /** The hub does not admit this client, or has kicked it. */
  | "denied"
  /** The hub or the recipient did not answer in time. */
  | "timeout"
  /** The connection was lost, or the client has ended. */
  | "disconnected"
  /** The hub answered with `status`. `INVALID_ID` and `NO_SERVICE` mean that nobody is there. */
  | "refused"
  /** The other end does not speak the protocol. */
  | "protocol"
  /** The recipient answered with an error, which is in `remoteText`. */
  | "remote"
  /** A card, message or reply was not sealed as it must be. The hub may be dishonest. */
  | "seal"
  /** The inbox or watch has been drained or closed, and holds nothing more. */
  | "drained";

/** @internal */
export interface Details {
  status?: number;
  mayHaveArrived?: boolean;
  remoteText?: string;
  cause?: unknown;
}

/** A failure. Test its `kind`; its message is for people. */
export class BhubError extends Error {
  override readonly name = "BhubError";
  readonly kind: ErrorKind;
  /** For `"refused"`, the hub's {@link Status}. */
  readonly status: number | undefined;
  /** Whether the recipient may have got the message all the same. If not, it is safe to send it again. */
  readonly mayHaveArrived: boolean;
  /** For `"remote"`, the recipient's own text: its first 4 KiB, with control characters escaped. */
  readonly remoteText: string | undefined;

  /** @internal */
  constructor(kind: ErrorKind, message: string, details: Details = {}) {
    super(message, details.cause === undefined ? {} : { cause: details.cause });
    this.kind = kind;
    this.status = details.status;
    this.mayHaveArrived = details.mayHaveArrived ?? false;
    this.remoteText = details.remoteText;
  }
}

/** @internal */
export function refused(status: number, why: string, mayHaveArrived = false): BhubError {
  const name = Object.keys(Status)[status] ?? `status ${status}`;
  return new BhubError("refused", `${name}: ${why}`, { status, mayHaveArrived });
}

/** @internal */
export const timedOut = (who: string, milliseconds: number, mayHaveArrived = false): BhubError =>
  new BhubError("timeout", `${who} did not answer within ${milliseconds} ms`, { mayHaveArrived });

/** @internal */
export const notTheProtocol = (why: string): BhubError =>
  new BhubError("protocol", `the other end does not speak the bhub protocol: ${why}`);

/** @internal */
export const withDoubt = (error: BhubError, mayHaveArrived: boolean): BhubError =>
  error.mayHaveArrived === mayHaveArrived
    ? error
    : new BhubError(error.kind, error.message, { ...error, cause: error.cause, mayHaveArrived });

/** @internal Gives a BhubError as it is, and makes one of anything else that was thrown. */
export function asBhubError(cause: unknown, kind: ErrorKind, what: string): BhubError {
  if (cause instanceof BhubError) return cause;
  const reason = cause instanceof Error ? cause.message : typeof cause === "string" ? cause : "an unknown error";
  return new BhubError(kind, `${what}: ${printable(reason)}`, { cause });
}

/** @internal Text from elsewhere, cut short and safe to print. */
export const printable = (text: string, longest = 1024): string =>
  text
    .slice(0, longest)
    .replace(/[\p{Cc}\p{Bidi_Control}\p{Zl}\p{Zp}]/gu, (character) => `\\u{${character.charCodeAt(0).toString(16)}}`);

/** @internal An argument as an error may show it. A key, a token or a password given by mistake is left out. */
export function quoted(argument: unknown): string {
  if (typeof argument !== "string") return typeof argument === "number" ? `${argument}` : `this ${typeof argument}`;
  return /-----|eyJ|M[CHI]\w{40}|:.*@|\?/.test(argument.slice(0, 200)) ? "this text" : `"${printable(argument, 100)}"`;
}
