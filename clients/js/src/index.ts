// Everything that the package offers.

import { Client } from "./api/client.js";
import { Key } from "./api/key.js";
import { Message } from "./api/message.js";
import { BhubError } from "./error.js";

export { type Client, connect } from "./api/client.js";
export type { Inbox } from "./api/inbox.js";
export { Key } from "./api/key.js";
export type { Message } from "./api/message.js";
export type * from "./api/types.js";
export type { Watch } from "./api/watch.js";
export { BhubError, type ErrorKind, Status } from "./error.js";

// Minifying shortens the names of classes, and consoles show these.
for (const [value, type] of Object.entries({ BhubError, Client, Key, Message })) {
  Object.defineProperty(type, "name", { value });
}
