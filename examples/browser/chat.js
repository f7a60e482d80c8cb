// The page's behaviour. ?hub=URL and ?group=NAME change where it starts.

import { Hub } from "./bhub.js";

const MOST_LINES = 500;
const query = new URLSearchParams(location.search);
const url = query.get("hub") ?? "ws://localhost:3080";

/** @param {string} id */
const element = (id) => /** @type {HTMLElement} */ (document.getElementById(id));
/** @param {string} id */
const input = (id) => /** @type {HTMLInputElement} */ (element(id));
/** @param {unknown} error */
const reasonOf = (error) => (error instanceof Error ? error.message : String(error));

/** @type {Hub | undefined} */
let hub;
let group = query.get("group") ?? "lobby";

/**
 * Everything from others goes into the page through here, as text and never as HTML.
 * @param {string} tag
 * @param {string} className
 * @param {string} textContent
 */
function make(tag, className, textContent) {
  return Object.assign(document.createElement(tag), { className, textContent });
}

/**
 * @param {"theirs" | "mine" | "notice"} kind
 * @param {string} caption
 * @param {string} text
 */
function show(kind, caption, text) {
  const [log, line] = [element("log"), make("li", kind, "")];
  line.append(make("small", "", caption), make("p", "", text));
  log.append(line);
  if (log.childElementCount > MOST_LINES) log.firstElementChild?.remove();
  log.scrollTop = log.scrollHeight;
}

/** @param {string[]} members */
function showMembers(members) {
  element("count").textContent = String(members.length);
  element("members").replaceChildren(...members.map((member) => make("li", "", member === hub?.address ? `${member} (you)` : member)));
}

/** @param {string} [problem] */
function showState(problem) {
  document.body.classList.toggle("offline", !hub);
  element("state").textContent = hub ? `Connected as ${hub.address}` : "Disconnected";
  element("problem").textContent = hub ? "" : `Disconnected: ${problem}. Trying again…`;
  document.querySelectorAll("fieldset").forEach((controls) => (controls.disabled = !hub));
  if (!hub) showMembers([]);
}

async function stayConnected() {
  for (let pause = 500; ; pause = Math.min(2 * pause, 8000)) {
    let problem;
    try {
      const connected = await Hub.connect(url);
      const closed = new Promise((resolve) => (connected.onclose = resolve));
      connected.onmessage = (message) => show("theirs", message.group ? message.from : `${message.from}, to you alone`, message.text);
      connected.onmembers = (name, members) => name === group && showMembers(members);
      [hub, pause] = [connected, 500];
      showState();
      await connected.join(group).catch((error) => show("notice", "", `Cannot join ${group}: ${reasonOf(error)}`));
      problem = await closed;
    } catch (error) {
      problem = reasonOf(error);
    }
    hub = undefined;
    showState(problem);
    await new Promise((resolve) => setTimeout(resolve, pause * (0.5 + Math.random())));
  }
}

element("join").onsubmit = async (event) => {
  event.preventDefault();
  const [before, wanted] = [group, input("group").value.trim().replace(/^g\./, "")];
  if (wanted === before) return;
  try {
    group = wanted;
    await hub?.join(wanted);
    await hub?.leave(before);
    show("notice", "", `You are now in ${wanted}.`);
  } catch (error) {
    input("group").value = group = before;
    show("notice", "", `Cannot join ${wanted}: ${reasonOf(error)}`);
  }
};

element("say").onsubmit = async (event) => {
  event.preventDefault();
  const text = input("text").value;
  if (!hub || !text) return;
  input("text").value = "";
  try {
    const { reached, missed } = await hub.send(`g.${group}`, text);
    show("mine", `reached ${reached}${missed.length ? `, missed ${missed.join(", ")}` : ""}`, text);
  } catch (error) {
    input("text").value ||= text;
    show("notice", "", `Not sent: ${reasonOf(error)}.`);
  }
};

input("group").value = group;
stayConnected();
