// Dials a hub with the browser's own WebSocket.

import { BhubError, asBhubError, notTheProtocol } from "../error.js";
import { type Dial, hungUp } from "./transport.js";

export const dialFromBrowser: Dial = ({ webSocketUrl }, _, signal) =>
  new Promise((resolve, reject) => {
    if (!webSocketUrl) throw new BhubError("setup", "a browser needs a wss:// or ws:// URL");
    let socket: WebSocket;
    try {
      socket = new WebSocket(webSocketUrl);
    } catch (error) {
      throw asBhubError(error, "setup", "the browser does not allow that URL");
    }
    socket.binaryType = "arraybuffer";
    const abort = () => {
      reject(signal.reason);
      socket.close();
    };
    signal.addEventListener("abort", abort);
    socket.onclose = () => {
      const causes = "check that the hub runs, that its certificate is trusted, and that its origins hold this page";
      reject(new BhubError("unreachable", `the browser gives no reason; ${causes}`));
    };
    socket.onopen = () => {
      signal.removeEventListener("abort", abort);
      resolve({
        isFramed: true,
        backlog: () => socket.bufferedAmount,
        listen(listener) {
          socket.onclose = () => listener.closed(hungUp());
          socket.onmessage = ({ data }) =>
            typeof data === "string"
              ? listener.closed(notTheProtocol("it sends text"))
              : listener.data(new Uint8Array(data));
        },
        write: (bytes) => socket.readyState === socket.OPEN && socket.send(bytes),
        end: () => socket.close(1000),
        destroy: () => socket.close(1000),
      });
    };
  });
