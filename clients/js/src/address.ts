// Addresses, and the names of groups and endpoints.

import { type Bytes, utf8 } from "./bytes.js";
import { BhubError, quoted } from "./error.js";

export interface Address {
  /** The whole address, in its one spelling. */
  text: string;
  bytes: Bytes;
  endpoint: string;
  /** The `k.` address without the endpoint, if it names a key. */
  key: string | undefined;
  isGroup: boolean;
}

const ADDRESS = /^(?:((?:c\.[\w-]{1,63}\.)?\d{1,16})|k\.(?:[\w-]{1,63}\.)?([^/.]*)|(g\.[^/]*))(?:\/(.*))?$/s;
const MOST_CACHED = 4096;

const cache = new Map<string | number, Address>();

export function parseAddress(given: string | number): Address {
  const known = cache.get(given);
  if (known) return known;
  const match = (typeof given === "string" || typeof given === "number") && ADDRESS.exec(`${given}`.trim());
  if (!match || (match[2] !== undefined && !asKeyAddress(`k.${match[2]}`))) {
    throw new BhubError(
      "setup",
      `${quoted(given)} is not an address: 42, c.HUB.42, k.HASH or g.NAME, and perhaps /endpoint`,
    );
  }
  const [, number, hash, group, endpoint = ""] = match;
  if (group) checkGroup(group.slice(2));
  checkEndpoint(endpoint);
  const key = hash ? `k.${hash}` : undefined;
  const text = (key ?? number ?? group) + (endpoint && `/${endpoint}`);
  const address = { text, bytes: utf8(text), endpoint, key, isGroup: !!group };
  if (cache.size >= MOST_CACHED) cache.clear();
  cache.set(given, address);
  return address;
}

/** The text if it is a `k.` address with no endpoint. The last character has only four bits of the hash. */
export const asKeyAddress = (text: string | undefined): string | undefined =>
  text !== undefined && /^k\.[\w-]{42}[AEIMQUYcgkosw048]$/.test(text) ? text : undefined;

export function checkGroup(name: string): void {
  if (typeof name !== "string" || !/^(?!g\.)[\w.@-]{1,64}$/.test(name)) {
    const rule = 'it has 1 to 64 letters, digits and - _ . @, and no "g." in front';
    throw new BhubError("setup", `${quoted(name)} is not a group's name: ${rule}`);
  }
}

export function checkEndpoint(name: string): void {
  if (typeof name !== "string" || !/^[\w.@/:-]{0,128}$/.test(name)) {
    const rule = "it has up to 128 letters, digits and - _ . @ / :";
    throw new BhubError("setup", `${quoted(name)} is not an endpoint's name: ${rule}`);
  }
}
