// Chooses the HTTP proxy for a hub. Only Node.js can use one.

import { fromHex, latin1, utf8 } from "../bytes.js";
import { BhubError } from "../error.js";
import type { Location } from "./transport.js";

export interface HttpProxy extends Pick<Location, "host" | "port" | "name"> {
  /** The user's name and password, as `Basic` authentication sends them. */
  login: string | undefined;
}

/** These are never reached through a proxy from the environment. */
const LOOPBACK = "localhost 127.0.0.0/8 0.0.0.0 ::/127";

/** Reads `http://USER:PASSWORD@HOST:PORT`, of which only the host is needed. An error quotes none of it. */
export function parseProxy(text: string, source = "the proxy"): HttpProxy | undefined {
  try {
    if (!text.trim()) return undefined;
    // `URL` would end a password at its first / ? or #, and take the user for the host.
    const [, user, rest] = /^(?:http:\/\/|(?!\w+:\/\/))(?:(.*)@)?([^@/?#]+)\/*$/i.exec(text.trim())!;
    const url = new URL(`http://${rest}`);
    const [host, port] = [url.hostname, Number(url.port || 80)];
    const login = user && latin1(utf8(user.includes(":") ? user : `${user}:`));
    return {
      host,
      port,
      name: `${host}:${port}`,
      login: login && btoa(login.replace(/%([\da-f]{2})/gi, (_, digits) => latin1(fromHex(digits)))),
    };
  } catch {
    throw new BhubError("setup", `write ${source} as http://HOST:PORT or http://USER:PASSWORD@HOST:PORT`);
  }
}

/** The proxy that `https_proxy` and `no_proxy` give for this hub. They may be in upper case too. */
export function proxyFromEnvironment(hub: Location, environment = process.env): HttpProxy | undefined {
  const variable = (name: string) => environment[name]?.trim() || (environment[name.toUpperCase()] ?? "");
  const exempt = `${LOOPBACK} ${variable("no_proxy")}`.toLowerCase().split(/[\s,]+/);
  if (!hub.isTls || exempt.some((entry) => entry === "*" || covers(entry, hub))) return undefined;
  return parseProxy(variable("https_proxy"), "https_proxy");
}

/** Whether an entry of `no_proxy` names the hub, a parent domain of it, or its network. It may have a port. */
function covers(entry: string, hub: Location): boolean {
  const { BlockList, isIP } = process.getBuiltinModule("node:net");
  const bare = (name: string) => name.replace(/^[*.[]+|[.\]]+$/g, "");
  const family = (address: string) => (isIP(address) === 4 ? "ipv4" : "ipv6");
  const [, listed = entry, port = hub.port] = /^([^:]*|\[.*\]):(\d+)$/.exec(entry) ?? [];
  const [name, bits] = bare(listed).split("/");
  const host = bare(hub.host.toLowerCase());
  if (Number(port) !== hub.port) return false;
  if (!isIP(host)) return `.${host}`.endsWith(`.${name}`);
  try {
    const network = new BlockList();
    if (bits) network.addSubnet(name, Number(bits), family(name));
    else network.addAddress(name, family(name));
    return network.check(host, family(host));
  } catch {
    return false;
  }
}
