// Gets the client's token, shows it to the hub, and shows a newer one before it expires.

import type { ConnectOptions } from "../api/types.js";
import { BhubError, Status, asBhubError, timedOut } from "../error.js";
import { asciiOf } from "../identity/pem.js";
import { Notifier, now } from "../time.js";
import type { Connection } from "./connection.js";

export type TokenSource = NonNullable<ConnectOptions["token"]>;

/** The token that the hub has accepted on a connection. */
export interface Shown {
  token: string;
  expires: number;
}

/** It must fit in a frame that the hub reads before it has admitted the client. */
const LONGEST_TOKEN = 8000;

/** The shortest time between two attempts to renew. */
const SHORTEST_PAUSE = 250;

/** `signal` ends the wait for a callback early. */
export async function fetchToken(source: TokenSource, timeout: number, signal: AbortSignal): Promise<string> {
  const given = typeof source === "function" ? await callBack(source, timeout, signal) : source;
  if (typeof given !== "string") throw new BhubError("setup", "a token must be a string");
  // A token has no spaces or quotes, and a terminal or an editor may have added some.
  const token = asciiOf(given)
    .replace(/^[\s"']*Bearer /, "")
    .replace(/[\s"']/g, "");
  if (token.length === 0) throw new BhubError("setup", "the token is empty");
  if (token.length > LONGEST_TOKEN) throw new BhubError("setup", `the token is longer than ${LONGEST_TOKEN} bytes`);
  return token;
}

async function callBack(source: () => string | Promise<string>, timeout: number, signal: AbortSignal) {
  const finished = new Notifier();
  const stop = () => finished.notify();
  const late = finished.wait(timeout).then(() => Promise.reject(timedOut("the source of the token", timeout)));
  signal.addEventListener("abort", stop);
  try {
    return await Promise.race([(async () => source())(), late]);
  } catch (error) {
    throw asBhubError(error, "unreachable", "cannot get a token");
  } finally {
    signal.removeEventListener("abort", stop);
    stop();
  }
}

/** Marks a refusal of the client itself, which trying again would not change. */
export function throwAsDenial(error: BhubError): never {
  throw error.status === Status.DENIED ? new BhubError("denied", error.message, { status: error.status }) : error;
}

export async function showToken(connection: Connection, token: string): Promise<Shown> {
  const sentAt = now();
  const { ttl = Infinity } = await connection.call({ tk: { jwt: token } }, "OK").catch(throwAsDenial);
  return { token, expires: sentAt + ttl };
}

/** Asks for a new token whenever half the time that is left has passed, until the connection ends. */
export async function keepTokenFresh(
  connection: Connection,
  shown: Shown,
  fetch: () => Promise<string>,
  report: (error: BhubError) => void,
): Promise<void> {
  const ended = new Notifier();
  void connection.ended.then(() => ended.notify());
  while (!connection.error) {
    await ended.wait(Math.max(SHORTEST_PAUSE, (shown.expires - now()) / 2));
    try {
      const token = connection.error ? shown.token : await fetch();
      if (token !== shown.token) shown = await showToken(connection, token);
    } catch (error) {
      if (!connection.error) report(error as BhubError);
    }
  }
}
