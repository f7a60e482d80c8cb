// What most tests start from: a hub, clients that end with the test, and short ways to state what must happen.

import assert from "node:assert/strict";
import type { TestContext } from "node:test";
import { BhubError, type Client, type ClientEvents, type ConnectOptions, type Inbox, Key, connect } from "bhub";
import { Hub, type HubOptions, type Scheme } from "./hub.js";

/** Long enough for a busy machine. No test waits for it to pass. */
export const PATIENCE = 20_000;

export class Scene {
  readonly #clients: Client[] = [];

  private constructor(readonly hub: Hub) {}

  static async start(test: TestContext, options?: HubOptions): Promise<Scene> {
    const scene = new Scene(new Hub(options));
    test.after(async () => {
      await Promise.all(scene.#clients.map((client) => client.close()));
      await scene.hub.remove();
    });
    await scene.hub.start();
    return scene;
  }

  async connectTo(url: string, options: ConnectOptions = {}): Promise<Client> {
    const client = await connect(url, { ca: this.hub.read("ca.pem"), timeout: PATIENCE, ...options });
    this.#clients.push(client);
    return client;
  }

  client(options?: ConnectOptions, scheme?: Scheme): Promise<Client> {
    return this.connectTo(this.hub.url(scheme), options);
  }

  async keyed(options?: ConnectOptions, scheme?: Scheme): Promise<Client> {
    return this.client({ key: await Key.generate(), ...options }, scheme);
  }

  /** Kills the hub, and returns once the clients have noticed. */
  async crash(...clients: Client[]): Promise<void> {
    await Promise.all([...clients.map((client) => event(client, "disconnected")), this.hub.kill()]);
  }

  async restart(...clients: Client[]): Promise<void> {
    await this.crash(...clients);
    await this.hub.start();
    await Promise.all(clients.map((client) => client.connected()));
  }
}

export function event<Name extends keyof ClientEvents>(client: Client, name: Name): Promise<ClientEvents[Name]> {
  return new Promise((resolve) => {
    const stop: () => void = client.on(name, (...details) => (stop(), resolve(details)));
  });
}

/** Checks that the promise rejects with a BhubError that has these fields, and gives the error. */
export async function fails(promise: Promise<unknown>, fields: object): Promise<BhubError> {
  await assert.rejects(promise, { name: "BhubError", ...fields });
  const error = await promise.catch((caught: unknown) => caught);
  assert.ok(error instanceof BhubError);
  return error;
}

export const text = (bytes: Uint8Array): string => new TextDecoder().decode(bytes);

export const numbers = (count: number): string[] => Array.from({ length: count }, (_, index) => `${index}`);

/** The texts of the next messages, each of which is marked as done. */
export async function texts(inbox: Inbox, count: number): Promise<string[]> {
  const taken = [];
  while (taken.length < count) {
    const message = await inbox.receive();
    taken.push(message.text().trimEnd());
    message.done();
  }
  return taken;
}

/** Answers each request at the endpoint with its own payload. */
export async function echo(client: Client, endpoint = "echo"): Promise<string> {
  const requests = await client.serve(endpoint);
  void (async () => {
    for await (const request of requests) await request.reply(request.payload);
  })();
  return `${client.address}/${endpoint}`;
}
