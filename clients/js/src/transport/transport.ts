// What a connection needs of a socket, and where a hub is.

import type { Bytes } from "../bytes.js";
import { BhubError, quoted } from "../error.js";
import type { HttpProxy } from "./proxy.js";

export interface Location {
  isTls: boolean;
  /** The whole URL, if the listener speaks WebSocket. */
  webSocketUrl: string | undefined;
  /** An IPv6 address has its brackets. */
  host: string;
  port: number;
  /** `HOST:PORT`, which a proof may name. */
  name: string;
  /** If set, the hub is reached through this, and in no other way. */
  proxy?: HttpProxy;
}

/** PEM text, which only Node.js can use. */
export interface Credentials {
  ca?: string;
  cert?: string;
  key?: string;
}

export interface Listener {
  /** An empty chunk says that part of a WebSocket message has come. */
  data(chunk: Uint8Array): void;
  closed(error: BhubError): void;
}

export interface Transport {
  /** Each write must hold exactly one frame, as over WebSocket. */
  readonly isFramed: boolean;
  /** The TLS exporter's value, if a proof can be bound to it. */
  readonly channel?: Uint8Array;
  /** The SubjectPublicKeyInfo of the client's certificate. */
  readonly certifiedKey?: Bytes;
  /** The bytes that have been written and have not left yet. */
  backlog(): number;
  listen(listener: Listener): void;
  /** The transport may hold on to `bytes`. */
  write(bytes: Bytes): void;
  /** Ends this side. The listener hears when the hub has ended its own. */
  end(): void;
  destroy(): void;
}

/** Rejects with the signal's reason, and leaves nothing open, if the signal is aborted first. */
export type Dial = (
  location: Location,
  credentials: Credentials,
  signal: AbortSignal,
  timeout: number,
) => Promise<Transport>;

const DEFAULT_PORTS = new Map([
  ["tls:", 3030],
  ["tcp:", 3030],
  ["wss:", 443],
  ["ws:", 80],
]);

export const hungUp = (): BhubError => new BhubError("disconnected", "the hub closed the connection");

/** Reads one hub, or several with commas between them. */
export function parseLocations(hubs: string): Location[] {
  return (typeof hubs === "string" ? hubs.split(",") : [hubs]).map((hub) => {
    const wrong = (why: string) => new BhubError("setup", `${quoted(hub)} is not a hub's address: ${why}`);
    const forms = "give HOST, HOST:PORT, or a URL that starts with tls://, tcp://, wss:// or ws://";
    let url;
    try {
      url = new URL(hub.includes("://") ? hub.trim() : `tls://${hub.trim()}`);
    } catch {
      throw wrong(forms);
    }
    const defaultPort = DEFAULT_PORTS.get(url.protocol);
    const isWebSocket = url.protocol.startsWith("ws");
    // No host has such a name. A token or a key does, and must not be looked up or shown.
    if (!defaultPort || !url.hostname || /^eyJ|[^.]{64}/.test(url.hostname)) throw wrong(forms);
    if (url.username || url.password) throw wrong("it cannot hold a user or a password; use the token option");
    if (!isWebSocket && url.pathname.length > 1) throw wrong("only a wss:// or ws:// URL can have a path");
    url.hash = "";
    const port = url.port ? Number(url.port) : defaultPort;
    return {
      isTls: url.protocol === "tls:" || url.protocol === "wss:",
      webSocketUrl: isWebSocket ? url.href : undefined,
      host: url.hostname,
      port,
      name: `${url.hostname}:${port}`,
    };
  });
}
