// Everything that the package offers.

export { type Client, connect } from "./api/client.js";
export type { Inbox } from "./api/inbox.js";
export { Key } from "./api/key.js";
export type { Message } from "./api/message.js";
export type * from "./api/types.js";
export type { Watch } from "./api/watch.js";
export { BhubError, type ErrorKind, Status } from "./error.js";
