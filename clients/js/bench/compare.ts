// Measures this package on bhd against NATS's Node.js client on nats-server, both with TLS. `npm run bench` runs it.
//
// Each measurement is a fresh process with two connections, one that sends and one that receives. The rounds
// interleave the contenders, and the table has the median of each. `npm run bench -- 5` makes it five rounds.

import { spawn } from "node:child_process";
import { join } from "node:path";
import { createInterface } from "node:readline";
import { Hub, run } from "../test/support/hub.js";

const CONTENDERS = ["bhub", "NATS", "NATS, callbacks", "bhub, sealed"];
const WORKLOADS = ["messages", "requests, 100 at once", "requests, 1 at once"];
const rounds = Number(process.argv[2] ?? 3);

const hub = await new Hub({ config: "[limits]\nmessages_per_second = 0", hasMailboxes: false }).start();
const tls = ["--tls", "--tlscert", "server.pem", "--tlskey", "server.key"];
const nats = spawn("nats-server", ["-a", "127.0.0.1", "-p", "-1", ...tls], { cwd: hub.folder });
try {
  const natsUrl = await new Promise<string>((ready, fail) => {
    nats.on("error", (cause) => fail(new Error("put nats-server on the PATH", { cause })));
    nats.on("close", () => fail(new Error("nats-server did not start")));
    createInterface(nats.stderr).on("line", (line) => {
      const address = /client connections on (\S+)/.exec(line)?.[1];
      if (address) ready(`tls://${address}`);
    });
  });
  const table: Record<string, Record<string, number>> = {};
  for (const workload of WORKLOADS) {
    const rates = CONTENDERS.map((): number[] => []);
    for (let round = 0; round < rounds; round++) {
      for (const [index, contender] of CONTENDERS.entries()) {
        const url = contender.startsWith("NATS") ? natsUrl : hub.url();
        const load = [join(import.meta.dirname, "load.js"), contender, workload, url, join(hub.folder, "ca.pem")];
        rates[index].push(Number((await run(process.execPath, load)).stdout));
      }
    }
    const medians = rates.map((rate) => rate.sort((one, other) => one - other)[rate.length >> 1]);
    table[workload] = Object.fromEntries(CONTENDERS.map((contender, index) => [contender, medians[index]]));
    console.error(`${workload}: ${rates.map((rate, index) => `${CONTENDERS[index]} ${rate.join(" ")}`).join("; ")}`);
  }
  console.log("128-byte payloads, a second:");
  console.table(table);
} finally {
  nats.kill();
  await hub.remove();
}
