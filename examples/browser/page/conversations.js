// The page's conversations. The direct ones are saved in localStorage, so that they outlast the tab.

/**
 * @typedef {{ id: string, kind: "mine" | "theirs" | "failed", text: string, caption: string }} Line
 * @typedef {{ name: string, unread: number, lines: Line[] }} Conversation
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
   * @param {string} owner The address of this page's key.
   * @param {string} room
   */
  constructor(owner, room) {
    this.storageKey = `bhub chat ${owner}`;
    this.all.set(`g.${room}`, { name: `# ${room}`, unread: 0, lines: [] });
    this.load();
  }

  load() {
    for (const [address, saved] of JSON.parse(localStorage.getItem(this.storageKey) ?? "[]"))
      this.all.set(address, saved);
  }

  /** It gives false if the browser has no room. */
  save() {
    try {
      localStorage.setItem(this.storageKey, JSON.stringify([...this.all].slice(1)));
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
    lines[index < 0 ? lines.length : index] = { ...line, text };
    if (lines.length > MOST_LINES) lines.shift();
    return index < 0;
  }
}
