// An HTTP proxy that knows only CONNECT. Whatever host is asked for, it dials that port on loopback.

import { createServer } from "node:http";
import { connect } from "node:net";
import type { TestContext } from "node:test";
import { listen } from "./proxy.js";

export class HttpProxy {
  /** `HOST:PORT`. */
  name = "";
  /** The `HOST:PORT` of each request. */
  readonly targets: string[] = [];
  /** If set, it is the answer to every request, and no tunnel is made. */
  answer: string | undefined;

  /** `login` is the `USER:PASSWORD` that it asks for. */
  static async start(test: TestContext, login?: string): Promise<HttpProxy> {
    const proxy = new HttpProxy();
    const server = createServer().on("connect", ({ url = "", headers }, client) => {
      const isAllowed = headers["proxy-authorization"] === (login && `Basic ${Buffer.from(login).toString("base64")}`);
      proxy.targets.push(url);
      if (proxy.answer !== undefined || !isAllowed) return client.end(proxy.answer ?? "HTTP/1.1 407 Who\r\n\r\n");
      const hub = connect({ host: "127.0.0.1", port: Number(url.split(":").at(-1)), noDelay: true }, () => {
        client.write("HTTP/1.0 200 Connection established\r\n\r\n");
        client.pipe(hub).pipe(client);
      });
      hub.on("error", () => client.destroy());
      client.on("close", () => hub.destroy());
    });
    proxy.name = (await listen(test, (socket) => server.emit("connection", socket))).replace("tcp://", "");
    return proxy;
  }
}
