// A chat on the bhub package: a room with presence, and sealed direct messages that wait for a tab that is closed.
// ?name= and ?room= say who joins what, and ?hub= names another hub.

import { BhubError, Key, Status, connect } from "bhub";
import { Conversations } from "./conversations.js";
import { element, shortKey, showConnection, showConversations, showLines, textBox } from "./view.js";

/** @import { Client, Contact, Inbox, Watch } from "bhub" */

const query = new URLSearchParams(location.search);
const hub = query.get("hub") ?? "ws://localhost:3080";
const name = query.get("name")?.trim() ?? "";
const room = query.get("room") ?? "lobby";

/** @type {Client} */
let client;
/** @type {Conversations} */
let conversations;
/** @type {Contact[]} */
let members = [];
let chosen = `g.${room}`;

/** @param {unknown} error */
const reasonOf = (error) => (error instanceof Error ? error.message : String(error));

/** @param {Date} date */
function timeOf(date) {
  const isToday = date.toDateString() === new Date().toDateString();
  return date.toLocaleString([], { timeStyle: "short", dateStyle: isToday ? undefined : "medium" });
}

function draw() {
  const conversation = conversations.with(chosen);
  conversation.unread = 0;
  const present = members.map(({ key }) => key);
  showConversations(conversations.all, chosen, present, (address) => {
    chosen = address;
    update();
  });
  showLines(chosen, conversation);
}

/** Draws and saves. It gives false if the browser has no room. */
function update() {
  draw();
  return conversations.save();
}

/**
 * Asks a key for its name. The reply is sealed, so only that key's holder can give it.
 * @param {string} address
 */
async function meet(address) {
  conversations.with(address);
  const reply = await client.request(`${address}/name`, "").catch(() => undefined);
  if (reply) conversations.with(address).name = new TextDecoder().decode(reply).slice(0, 24);
  update();
}

/** @param {Inbox} requests */
async function tellName(requests) {
  for await (const request of requests) await request.reply(name);
}

/** @param {Watch} watch */
async function followMembers(watch) {
  for await (const change of watch) {
    const arrived = change.type === "snapshot" ? change.members : change.type === "joined" ? [change.member] : [];
    if (change.type === "snapshot") members = [];
    if (change.type === "left") members = members.filter(({ id }) => id !== change.member.id);
    members = members.concat(arrived);
    for (const { key } of arrived) if (key && key !== client.address) void meet(key);
    update();
  }
}

/** @param {Inbox} inbox */
async function readMessages(inbox) {
  for await (const message of inbox) {
    const { from, group, kept, sealedBy } = message;
    const hasKey = from.startsWith("k.");
    // Only the seal shows who wrote a message, so nothing else gets into a direct conversation.
    const address = sealedBy === from ? from : `g.${room}`;
    const author = hasKey ? `${conversations.all.get(from)?.name ?? "No name"} (${shortKey(from)})` : "A guest";
    const time = timeOf(kept?.sealedAt ?? new Date());
    const caption = address === from ? `${time} · sealed` : `${author}${group ? "" : ", to you alone"} · ${time}`;
    if (!conversations.all.has(address)) void meet(address);
    // Mail can come twice, and its id shows that.
    const id = kept ? from + kept.id : crypto.randomUUID();
    if (conversations.put(address, { id, kind: "theirs", text: message.text(), caption })) {
      conversations.with(address).unread++;
    }
    // The hub keeps mail until it is marked, so it is marked only once it is saved here.
    if (update()) message.done();
  }
}

/**
 * Sends a line, and gives the caption that says what became of it.
 * @param {string} to
 * @param {string} text
 */
async function deliver(to, text) {
  if (to.startsWith("k.")) {
    await client.keep(to, text);
    return members.some(({ key }) => key === to) ? "sealed" : "sealed, kept for their return";
  }
  const { reached, failures } = await client.send(to, text);
  return `reached ${reached}${failures.length > 0 ? `, missed ${failures.length}` : ""}`;
}

/**
 * @param {string} to
 * @param {string} text
 */
async function say(to, text) {
  const line = { id: crypto.randomUUID(), text };
  conversations.put(to, { ...line, kind: "mine", caption: "Sending…" });
  update();
  try {
    conversations.put(to, { ...line, kind: "mine", caption: `${timeOf(new Date())} · ${await deliver(to, text)}` });
  } catch (error) {
    const { status = undefined, mayHaveArrived = false } = error instanceof BhubError ? error : {};
    const isAbsent = status === Status.NO_SERVICE || status === Status.INVALID_ID;
    const why = !isAbsent ? reasonOf(error) : to.startsWith("g.") ? "nobody else is here" : "they have no mailbox";
    conversations.put(to, { ...line, kind: "failed", caption: `${mayHaveArrived ? "In doubt" : "Not sent"}: ${why}` });
  }
  update();
}

async function chat() {
  const key = await Key.stored(name);
  conversations = new Conversations(key.address, room);
  draw();
  // Another tab with the same name shares the key and the saved conversations.
  addEventListener("storage", (event) => {
    if (!event.key?.startsWith(conversations.storagePrefix)) return;
    conversations.load();
    draw();
  });

  const slow = setTimeout(() => showConnection(name, `Waiting for the hub at ${hub}…`), 1000);
  client = await connect(hub, { key, waitForHub: true }).finally(() => clearTimeout(slow));
  client.on("reconnected", () => showConnection(name));
  client.on("disconnected", () => {
    showConnection(name, "The connection to the hub is lost. Trying again…");
    members = [];
    draw();
  });

  // Endpoints are opened first, so that those who see this page join can reach it.
  const [requests, inbox] = [await client.serve("name"), await client.mailbox()];
  await client.join(room);
  const watch = await client.watch(room);
  element("say").onsubmit = (event) => {
    event.preventDefault();
    if (textBox.value.trim()) void say(chosen, textBox.value);
    textBox.value = "";
  };
  showConnection(name);
  await Promise.all([tellName(requests), readMessages(inbox), followMembers(watch)]);
}

element(name ? "chat" : "welcome").hidden = false;
element("change").setAttribute("href", query.has("hub") ? `?${new URLSearchParams({ hub })}` : "?");
if (query.has("hub")) {
  element("welcome").append(
    Object.assign(document.createElement("input"), { type: "hidden", name: "hub", value: hub }),
  );
}
if (name) chat().catch((error) => showConnection(name, `${reasonOf(error)}. Reload the page to try again.`));
