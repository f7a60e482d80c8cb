// Draws the page. Whatever comes from a user goes in as text, and never as HTML.

/** @import { Conversation } from "./conversations.js" */

/** @param {string} id */
export const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

export const textBox = /** @type {HTMLInputElement} */ (element("text"));

/**
 * Anyone can choose any name, so the start of the key stands beside it.
 * @param {string} address
 */
export const shortKey = (address) => address.slice(0, 10);

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(string | Node)} children
 */
function make(tag, className, ...children) {
  const made = Object.assign(document.createElement(tag), { className });
  made.append(...children);
  return made;
}

/**
 * @param {HTMLElement} parent
 * @param {...string} texts One for each child.
 */
function setTexts(parent, ...texts) {
  for (const [index, text] of texts.entries()) {
    if (parent.children[index].textContent !== text) parent.children[index].textContent = text;
  }
}

/**
 * Gives `parent` a child for each entry. Those that it has stay, so that a click, the focus or a selection outlasts
 * a redraw, and a screen reader says only what is new.
 * @template T
 * @param {HTMLElement} parent
 * @param {Map<string, T>} entries
 * @param {() => HTMLElement} create
 * @param {(child: HTMLElement, value: T, id: string) => void} show
 */
function fill(parent, entries, create, show) {
  const children = /** @type {HTMLElement[]} */ ([...parent.children]);
  const known = new Map(children.map((child) => [child.dataset.id ?? "", child]));
  for (const [id, child] of known) if (!entries.has(id)) child.remove();
  for (const [id, value] of entries) {
    const child = known.get(id) ?? create();
    child.dataset.id = id;
    show(child, value, id);
    if (!child.parentNode) parent.append(child);
  }
}

/**
 * @param {string} name
 * @param {string} [problem] Why there is no connection.
 */
export function showConnection(name, problem) {
  document.body.classList.toggle("connected", !problem);
  element("state").textContent = problem ? "Not connected" : name;
  element("problem").textContent = problem ?? "";
  for (const id of ["text", "send"]) element(id).toggleAttribute("disabled", !!problem);
}

/**
 * @param {Map<string, Conversation>} conversations
 * @param {string} chosen
 * @param {(string | undefined)[]} present The key of each connection in the room.
 * @param {(address: string) => void} choose
 */
export function showConversations(conversations, chosen, present, choose) {
  const create = () => make("button", "", make("b", ""), make("small", ""), make("span", "unread"));
  fill(element("conversations"), conversations, create, (button, { name, unread }, address) => {
    const state = address.startsWith("g.") ? "" : present.includes(address) ? "here" : "away";
    const caption = state ? `${state} · ${shortKey(address)}` : `${present.length} here`;
    setTexts(button, name, caption, `${unread || ""}`);
    button.className = state;
    button.ariaCurrent = `${address === chosen}`;
    button.onclick = () => choose(address);
  });
}

/**
 * @param {string} address
 * @param {Conversation} conversation
 */
export function showLines(address, { name, lines }) {
  const log = element("log");
  const isRoom = address.startsWith("g.");
  const isSame = log.dataset.address === address;
  const follows = !isSame || log.scrollHeight - log.scrollTop - log.clientHeight < 60;
  log.dataset.address = address;
  element("title").textContent = name;
  element("about").textContent = isRoom
    ? "For those who are here now. The hub can read it."
    : `Sealed end to end, and kept while they are away.\n${address}`;
  textBox.placeholder = `Message ${name}`;

  const create = () => make("li", "", make("p", ""), make("small", ""));
  fill(log, new Map(lines.map((line) => [line.id, line])), create, (item, { kind, text, caption }) => {
    setTexts(item, text, caption);
    item.className = kind;
  });
  if (follows || lines.at(-1)?.caption === "Sending…") log.scrollTop = log.scrollHeight;
}
