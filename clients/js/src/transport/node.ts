// Dials a hub from Node.js: TCP, then perhaps a proxy's tunnel, TLS and WebSocket.
//
// Node's modules are loaded when they are needed and not imported, so that the same file loads in a browser, and
// no bundler tries to resolve them.

import type { EventEmitter } from "node:events";
import type { IncomingMessage } from "node:http";
import type { Socket } from "node:net";
import type { TLSSocket } from "node:tls";
import { EMPTY } from "../bytes.js";
import { BhubError, asBhubError, notTheProtocol, printable } from "../error.js";
import { frameLimit } from "../wire/frames.js";
import { type Credentials, type Dial, type Location, type Transport, hungUp } from "./transport.js";

/** What may come over a WebSocket before its first message is whole. */
const LIMIT_BEFORE_FIRST_MESSAGE = 128 << 10;

/** Node.js gives up each of a host's addresses but the last after 250 ms, which is less than a slow round trip. */
const PATIENCE_PER_ADDRESS = 2000;

export const isNode = typeof process === "object" && !!process.versions?.node;

const unbracketed = (host: string) => host.replace(/^\[|\]$/g, "");

export const dialFromNode: Dial = async (location, credentials, signal, timeout) => {
  const [host, firstHop] = [unbracketed(location.host), location.proxy ?? location];
  const secureContext = location.isTls && createSecureContext(credentials);
  const net = process.getBuiltinModule("node:net");
  let socket = net.connect({
    host: unbracketed(firstHop.host),
    port: firstHop.port,
    noDelay: true,
    autoSelectFamilyAttemptTimeout: Math.min(Math.ceil(timeout / 2), PATIENCE_PER_ADDRESS),
  });
  try {
    await reach(socket, "connect", signal, (error) => unreachable(error, location.proxy ? "proxy" : "hub"));
    if (location.proxy) await tunnel(socket, location, location.proxy.login, signal);
    let details = {};
    if (secureContext) {
      const servername = net.isIP(host) ? undefined : host;
      // NODE_TLS_REJECT_UNAUTHORIZED must not turn the check off.
      const options = { socket, host, servername, secureContext, rejectUnauthorized: true };
      const secure = (socket = process.getBuiltinModule("node:tls").connect(options));
      await reach(secure, "secureConnect", signal, (error) => handshakeFailure(error, secure));
      details = tlsDetails(secure);
    }
    return { ...details, ...(location.webSocketUrl ? await upgrade(socket, location, signal) : stream(socket)) };
  } catch (error) {
    socket.destroy();
    throw error;
  }
};

/** Asks a proxy to join the socket to the hub, whose name the proxy resolves (RFC 9110 section 9.3.6). */
async function tunnel(socket: Socket, hub: Location, login: string | undefined, signal: AbortSignal): Promise<void> {
  const failure = (why: string) => new BhubError("unreachable", `the proxy ${why}`);
  const headers = { Host: hub.name, ...(login && { "Proxy-Authorization": `Basic ${login}` }) };
  const options = { method: "CONNECT", path: hub.name, headers, createConnection: () => socket };
  const request = process.getBuiltinModule("node:http").request(options).end();
  // Node's error is left out. It holds what the other end has sent, which may repeat the password.
  const explain = ({ code }: NodeJS.ErrnoException) => failure(`gave no answer in HTTP (${code})`);
  const [{ statusCode: code = 0, statusMessage = "" }, , rest] = await reach<[IncomingMessage, Socket, Buffer]>(
    request,
    "connect",
    signal,
    explain,
  );
  if (code >= 200 && code < 300) {
    // The hub says nothing before the client does.
    if (rest.length > 0) throw failure("answered with a page, and not with a tunnel");
  } else if (login && (code === 401 || code === 407)) {
    throw failure("refused the user name or password");
  } else if (code === 407) {
    throw failure("asks for a password; write it as http://USER:PASSWORD@HOST:PORT");
  } else {
    const hint = code === 403 && hub.port !== 443 ? "; many proxies allow only port 443" : "";
    throw failure(`answered ${code} ${printable(statusMessage, 100)}${hint}`);
  }
}

function createSecureContext(credentials: Credentials) {
  try {
    // With a partial chain allowed, the hub's own certificate can stand in for its CA.
    const options = { ...credentials, allowPartialTrustChain: !!credentials.ca };
    return process.getBuiltinModule("node:tls").createSecureContext(options);
  } catch (error) {
    throw asBhubError(error, "setup", "cannot use the certificate with that key");
  }
}

function tlsDetails(socket: TLSSocket): Pick<Transport, "channel" | "certifiedKey"> {
  const ownKey = socket.getX509Certificate()?.publicKey.export({ type: "spki", format: "der" });
  // Before TLS 1.3 the exporter may not be unique to this connection (RFC 9266 section 4.2).
  const isBound = socket.getProtocol() === "TLSv1.3";
  return {
    channel: isBound ? socket.exportKeyingMaterial(32, "EXPORTER-Channel-Binding", Buffer.alloc(0)) : undefined,
    certifiedKey: ownKey && new Uint8Array(ownKey),
  };
}

/** Waits for an event, and gives its arguments. The listener for errors stays, so that a later one is never unhandled. */
function reach<Details extends unknown[]>(
  emitter: EventEmitter,
  event: string,
  signal: AbortSignal,
  explain: (error: NodeJS.ErrnoException) => BhubError,
): Promise<Details> {
  return new Promise((resolve, reject) => {
    emitter.on("error", (error) => reject(explain(error)));
    emitter.once(event, (...details) => resolve(details as Details));
    signal.addEventListener("abort", () => reject(signal.reason));
    signal.throwIfAborted();
  });
}

function unreachable(cause: NodeJS.ErrnoException, what: "hub" | "proxy"): BhubError {
  const why =
    cause.code === "ECONNREFUSED"
      ? `nothing listens there; check that the ${what} runs, and its port`
      : cause.code === "ENOTFOUND"
        ? "no host has that name"
        : printable(cause.message || `${cause.code}`);
  return new BhubError("unreachable", why, { cause });
}

function handshakeFailure(cause: NodeJS.ErrnoException, socket: TLSSocket): BhubError {
  if (!socket.authorizationError) {
    const fix = "if that listener has no TLS, give a tcp:// or ws:// address";
    return refusedCertificate(cause) ?? new BhubError("tls", `TLS failed (${cause.code}); ${fix}`, { cause });
  }
  const fix =
    cause.code === "ERR_TLS_CERT_ALTNAME_INVALID"
      ? "dial one of its names, or add this one to names in the hub's [tls]"
      : /EXPIRED|NOT_YET/.test(`${cause.code}`)
        ? "check this machine's clock and the hub's"
        : "give the text of this hub's ca.pem as the ca option";
  return new BhubError("certificate", `the hub's certificate was refused: ${printable(cause.message)}; ${fix}`, {
    cause,
  });
}

/** In TLS 1.3 the hub's verdict on the client's certificate comes after the handshake, as an alert. */
function refusedCertificate(cause: NodeJS.ErrnoException): BhubError | undefined {
  const alert = /ALERT_(\w*CERTIFICATE\w*|UNKNOWN_CA|ACCESS_DENIED|DECRYPT_ERROR)/.exec(`${cause.code}`)?.[1];
  if (!alert) return undefined;
  const why =
    alert === "CERTIFICATE_REQUIRED"
      ? "the hub requires a client certificate; give the certificate option"
      : `the hub refused the client's certificate (${alert.toLowerCase().replaceAll("_", " ")}); ask for a new one`;
  return new BhubError("denied", why, { cause });
}

const broken = (cause: NodeJS.ErrnoException): BhubError =>
  refusedCertificate(cause) ?? asBhubError(cause, "disconnected", "the connection to the hub failed");

function stream(socket: Socket): Transport {
  return {
    isFramed: false,
    backlog: () => socket.writableLength,
    listen(listener) {
      socket.on("data", listener.data);
      socket.on("error", (error) => listener.closed(broken(error)));
      socket.on("end", () => listener.closed(hungUp()));
      socket.on("close", () => listener.closed(hungUp()));
    },
    write: (bytes) => socket.writable && socket.write(bytes),
    end: () => socket.end(),
    destroy: () => socket.destroy(),
  };
}

function failedUpgrade(cause: NodeJS.ErrnoException): BhubError {
  const why = `it did not accept a WebSocket (${printable(cause.message)}); check the URL's scheme, port and path`;
  return refusedCertificate(cause) ?? new BhubError("unreachable", why, { cause });
}

async function upgrade(socket: Socket, { webSocketUrl }: Location, signal: AbortSignal): Promise<Transport> {
  const load = process.getBuiltinModule("node:module").createRequire(import.meta.url);
  const library: typeof import("ws") = load("ws");
  const options = { createConnection: () => socket, perMessageDeflate: false, maxPayload: frameLimit("PR") };
  const webSocket = new library.WebSocket(webSocketUrl!, options);
  await reach(webSocket, "open", signal, failedUpgrade);
  return {
    isFramed: true,
    backlog: () => webSocket.bufferedAmount,
    listen(listener) {
      let [hasWhole, allowance] = [false, LIMIT_BEFORE_FIRST_MESSAGE];
      webSocket.on("message", (data: Buffer, isBinary) => {
        [hasWhole, allowance] = [true, Infinity];
        if (isBinary) listener.data(data);
        else listener.closed(notTheProtocol("it sends text"));
      });
      webSocket.on("ping", () => (hasWhole = true));
      webSocket.on("error", (error) => listener.closed(broken(error)));
      webSocket.on("close", () => listener.closed(hungUp()));
      // This runs after the library has read the chunk. It shows that a long message is still moving.
      socket.on("data", (chunk) => {
        if ((allowance -= chunk.length) < 0) listener.closed(notTheProtocol("its first frame is too large"));
        else if (!hasWhole) listener.data(EMPTY);
        hasWhole = false;
      });
    },
    write(bytes) {
      // The frames of one turn of the event loop share a write.
      if (!socket.writableCorked) {
        socket.cork();
        setImmediate(() => socket.uncork());
      }
      webSocket.send(bytes);
    },
    end: () => webSocket.close(1000),
    destroy: () => webSocket.terminate(),
  };
}
