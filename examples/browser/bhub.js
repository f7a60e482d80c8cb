// A bhub client for browsers, in the JSON encoding. It carries text, in the clear, with no key.

/**
 * @typedef {{id: number, key?: string}} Contact
 * @typedef {{from: string, group?: string, text: string}} Message
 * @typedef {{reached: number, missed: string[]}} Receipt
 * @typedef {{resolve: (body: any) => void, reject: (error: Error) => void}} Call
 */

const [RESPONSE, CLEAR, CONFIRM] = [1, 4, 16];
const TIMEOUT_MS = 5000;

/** @param {string} text */
const encode = (text) => btoa(Array.from(new TextEncoder().encode(text), (byte) => String.fromCharCode(byte)).join(""));
/** @param {string} base64 */
const decode = (base64) => new TextDecoder().decode(Uint8Array.from(atob(base64), (sign) => sign.charCodeAt(0)));
/** @param {Contact} contact */
const addressOf = (contact) => contact.key ?? String(contact.id);

/** One connection. Set the `on…` properties to hear from it, and make a new one when it closes. */
export class Hub {
  /** Where others reach this client. */
  address = "";
  /** @type {(message: Message) => void} */
  onmessage = () => {};
  /** @type {(group: string, members: string[]) => void} */
  onmembers = () => {};
  /** @type {(reason: string) => void} */
  onclose = () => {};

  #socket;
  #nextId = 1;
  /** @type {Map<number, Call>} */
  #calls = new Map();
  /** @type {Map<string, Map<number, string>>} */
  #members = new Map();
  #silenceMs = 60000;
  #silence = 0;
  #closed = false;

  /** @param {WebSocket} socket */
  constructor(socket) {
    this.#socket = socket;
    // Only what was sent before the hello can be binary.
    socket.onmessage = ({ data }) => typeof data === "string" && this.#receive(JSON.parse(data));
    socket.onclose = ({ reason }) => this.close(reason || "the connection was lost");
  }

  /**
   * Connects, and starts to receive.
   * @param {string} url
   */
  static async connect(url) {
    const socket = new WebSocket(url);
    await new Promise((resolve, reject) => {
      socket.onopen = resolve;
      socket.onerror = () => reject(new Error(`cannot reach ${url}, or it does not allow this page's origin`));
    });
    const hub = new Hub(socket);
    try {
      const hello = await hub.call("hi", {});
      hub.address = addressOf(hello);
      hub.#silenceMs = hello.idl;
      await hub.call("op", {});
      return hub;
    } catch (error) {
      hub.close();
      throw error;
    }
  }

  /**
   * Sends text to an address such as "7" or "g.lobby". It fails if nobody is there.
   * @param {string} to
   * @param {string} text
   * @returns {Promise<Receipt>}
   */
  async send(to, text) {
    const receipt = await this.call("ms", { dst: to, flg: CLEAR, msg: encode(text) });
    return { reached: receipt.cnt, missed: Object.keys(receipt.csm ?? {}) };
  }

  /**
   * Joins a group, and tells `onmembers` who is in it from now on.
   * @param {string} group
   */
  async join(group) {
    await this.call("jn", { grp: group });
    await this.call("wa", { grp: group });
  }

  /** @param {string} group */
  async leave(group) {
    await Promise.all([this.call("uw", { grp: group }), this.call("lv", { grp: group })]);
    this.#members.delete(group);
  }

  /**
   * Sends any request of docs/protocol.md, and gives the body of its response.
   * @param {string} command
   * @param {object} body
   * @returns {Promise<any>}
   */
  call(command, body) {
    if (this.#closed) return Promise.reject(new Error("not connected"));
    const id = this.#write(command, body);
    const timer = setTimeout(() => this.#calls.get(id)?.reject(new Error("the hub did not answer")), TIMEOUT_MS);
    return new Promise((resolve, reject) => this.#calls.set(id, { resolve, reject })).finally(() => {
      clearTimeout(timer);
      this.#calls.delete(id);
    });
  }

  close(reason = "closed") {
    if (this.#closed) return;
    this.#closed = true;
    clearTimeout(this.#silence);
    this.#socket.close();
    this.#calls.forEach((call) => call.reject(new Error(reason)));
    this.onclose(reason);
  }

  /**
   * @param {string} command
   * @param {object} body
   */
  #write(command, body) {
    this.#socket.send(JSON.stringify({ bhubver: 1, id: this.#nextId, [command]: body }));
    return this.#nextId++;
  }

  /** @param {Record<string, any>} frame */
  #receive(frame) {
    const { bhubver: _version, id, RI, MI, PR, PI, ER, ...response } = frame;
    clearTimeout(this.#silence);
    this.#silence = setTimeout(() => this.close("the hub has gone silent"), this.#silenceMs);
    const message = MI ?? RI;
    if (message) {
      if (message.flg & RESPONSE) return;
      this.onmessage({ from: addressOf({ id: message.src, key: message.key }), group: message.grp, text: decode(message.msg) });
      if (message.flg & CONFIRM) this.#write("ms", { dst: `${message.src}/${message.ret ?? ""}`, mid: message.mid, flg: RESPONSE | CLEAR });
    } else if (PR) {
      this.#presence(PR);
    } else if (PI) {
      this.#write("ak", {});
    } else if (ER?.end) {
      this.close(ER.txt);
    } else {
      const body = ER ?? Object.values(response)[0];
      if (body.sta) this.#calls.get(id)?.reject(new Error(body.txt));
      else this.#calls.get(id)?.resolve(body);
    }
  }

  /** @param {{grp: string, all?: Contact[], add?: Contact, del?: Contact, end?: string}} news */
  #presence({ grp, all, add, del, end }) {
    if (end === "lagged") this.#write("wa", { grp });
    if (all) this.#members.set(grp, new Map(all.map((member) => [member.id, addressOf(member)])));
    const members = this.#members.get(grp);
    if (add) members?.set(add.id, addressOf(add));
    if (del) members?.delete(del.id);
    if (members) this.onmembers(grp, [...members.values()]);
  }
}
