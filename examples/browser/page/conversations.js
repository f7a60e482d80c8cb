// The page's conversations. The direct ones are saved in localStorage, so that they outlast the tab.
//
// Tabs with the same name share them. Each line is an item of its own there, so that no tab overwrites another's.

/**
 * @typedef {{ id: string, kind: "mine" | "theirs" | "failed", text: string, caption: string }} Line
 * @typedef {{ name: string, unread: number, lines: (Line & { order: number })[] }} Conversation
 */

const MOST_PEOPLE = 100;
const MOST_LINES = 200;
const LONGEST_TEXT = 2000;

export class Conversations {
  /**
   * By address: the room's `g.` address first, and then a `k.` address for each person.
   * @type {Map<string, Conversation>}
   */
  all = new Map();
  /**
   * The items in localStorage, as this tab last read or wrote them.
   * @type {Map<string, string>}
   */
  #saved = new Map();

  /**
   * @param {string} owner The address of this page's key.
   * @param {string} room
   */
  constructor(owner, room) {
    this.storagePrefix = `bhub chat ${owner} `;
    this.all.set(`g.${room}`, { name: `# ${room}`, unread: 0, lines: [] });
    this.load();
  }

  load() {
    this.#saved = new Map(Object.entries(localStorage).filter(([key]) => key.startsWith(this.storagePrefix)));
    this.all = new Map([...this.all].slice(0, 1));
    for (const item of this.#saved.values()) {
      const { address, line, ...details } = JSON.parse(item);
      if (line) this.with(address).lines.push(line);
      else Object.assign(this.with(address), details);
    }
    for (const { lines } of this.all.values()) lines.sort((one, other) => one.order - other.order);
  }

  /** Writes what this tab has changed. It gives false if the browser has no room. */
  save() {
    /** @type {Map<string, string>} */
    const items = new Map();
    for (const [address, { lines, ...details }] of [...this.all].slice(1)) {
      const key = this.storagePrefix + address;
      items.set(key, JSON.stringify({ address, ...details }));
      for (const line of lines) items.set(`${key} ${line.id}`, JSON.stringify({ address, line }));
    }
    try {
      for (const key of this.#saved.keys()) if (!items.has(key)) localStorage.removeItem(key);
      for (const [key, item] of items) if (this.#saved.get(key) !== item) localStorage.setItem(key, item);
      this.#saved = items;
      return true;
    } catch {
      return false;
    }
  }

  /**
   * The conversation with this address, which is started if there is none.
   * @param {string} address
   */
  with(address) {
    const known = this.all.get(address);
    if (known) return known;
    if (this.all.size > MOST_PEOPLE) {
      const people = [...this.all].slice(1);
      this.all.delete((people.find(([, { lines }]) => lines.length === 0) ?? people[0])[0]);
    }
    /** @type {Conversation} */
    const started = { name: "No name", unread: 0, lines: [] };
    this.all.set(address, started);
    return started;
  }

  /**
   * Adds a line, or replaces the one with its id. It gives true if the line is new.
   * @param {string} address
   * @param {Line} line
   */
  put(address, line) {
    const { lines } = this.with(address);
    const index = lines.findIndex(({ id }) => id === line.id);
    const text = line.text.length > LONGEST_TEXT ? `${line.text.slice(0, LONGEST_TEXT)}…` : line.text;
    const order = lines[index]?.order ?? Math.max(Date.now(), (lines.at(-1)?.order ?? 0) + 1);
    lines[index < 0 ? lines.length : index] = { ...line, text, order };
    while (lines.length > MOST_LINES) lines.shift();
    return index < 0;
  }
}
