// A dishonest hub: a proxy in front of the real one that reads, changes, drops and makes up frames.

import { once } from "node:events";
import { type AddressInfo, type Socket, connect, createServer } from "node:net";
import type { TestContext } from "node:test";
import { setTimeout } from "node:timers/promises";
import { decodeFirst, encode } from "cborg";

/** The fields of a command. */
export type Body = Record<string, any>;
export type Frame = Record<string, any>;

/** Gives the frames to pass on in place of this one. */
type Rule = (body: Body, frame: Frame) => Frame[] | void;

const asObject = (value: unknown): any =>
  value instanceof Map && [...value.keys()].every((key) => typeof key === "string")
    ? Object.fromEntries(Array.from(value, ([key, field]) => [key, asObject(field)]))
    : value;

/** Keeps the keys in their order. */
export const toCbor = (frame: Frame): Uint8Array => encode(frame, { mapSorter: () => 0 });

/** A server on loopback that ends with the test. It gives its `tcp://` address. */
export async function listen(test: TestContext, serve: (socket: Socket) => void): Promise<string> {
  const sockets: Socket[] = [];
  const server = createServer({ noDelay: true }, (socket) => {
    sockets.push(socket.on("error", () => socket.destroy()));
    serve(socket);
  });
  test.after(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  return `tcp://127.0.0.1:${(server.address() as AddressInfo).port}`;
}

export class Proxy {
  url = "";
  /** Every frame that has come from either side. */
  readonly seen: Frame[] = [];
  readonly #rules = new Map<string, Rule>();
  #client: Socket | undefined;

  static async start(test: TestContext, hubPort: number): Promise<Proxy> {
    const proxy = new Proxy();
    proxy.url = await listen(test, (client) => {
      const hub = connect({ host: "127.0.0.1", port: hubPort, noDelay: true }).on("error", () => client.destroy());
      proxy.#client = client;
      proxy.#pass(client, hub);
      proxy.#pass(hub, client);
    });
    return proxy;
  }

  /** Applies the rule to every frame with this command, from now on. With no rule, they pass as they are. */
  on(command: string, rule?: Rule): void {
    this.#rules.set(command, rule ?? (() => {}));
  }

  once(command: string, rule: Rule): void {
    this.on(command, (body, frame) => (this.on(command), rule(body, frame)));
  }

  /** Takes the next frames with this command out of the stream. */
  steal(command: string, count = 1): Promise<Frame[]> {
    const stolen: Frame[] = [];
    return new Promise((resolve) =>
      this.on(command, (_, frame) => {
        if (stolen.push(frame) === count) resolve((this.on(command), stolen));
        return [];
      }),
    );
  }

  last(command: string): Frame {
    return structuredClone(this.seen.filter((frame) => frame[command]).at(-1)!);
  }

  tell(...frames: Frame[]): void {
    for (const frame of frames) this.#client!.write(toCbor({ bhubver: 1, id: 0, ...frame }));
  }

  /** Sends a frame byte by byte over this many milliseconds, as a slow link would. */
  async trickle(frame: Frame, duration: number): Promise<void> {
    const bytes = toCbor(frame);
    for (const byte of bytes) {
      await setTimeout(duration / bytes.length);
      this.#client!.write(Uint8Array.of(byte));
    }
  }

  cut(): void {
    this.#client!.destroy();
  }

  #pass(from: Socket, to: Socket): void {
    let input: Uint8Array = new Uint8Array();
    from.on("close", () => to.end());
    from.on("data", (chunk) => {
      input = new Uint8Array(Buffer.concat([input, chunk]));
      while (input.length > 0) {
        let frame: Frame;
        try {
          [frame, input] = decodeFirst(input, { useMaps: true });
        } catch {
          return;
        }
        frame = asObject(frame);
        this.seen.push(structuredClone(frame));
        const command = Object.keys(frame)[2];
        for (const passed of this.#rules.get(command)?.(frame[command], frame) ?? [frame]) to.write(toCbor(passed));
      }
    });
  }
}
