// Reaching a hub through an HTTP proxy.

import assert from "node:assert/strict";
import { test } from "node:test";
import { inspect } from "node:util";
import { connect } from "bhub";
import { parseProxy, proxyFromEnvironment } from "../src/transport/proxy.js";
import { parseLocations } from "../src/transport/transport.js";
import { HttpProxy } from "./support/http-proxy.js";
import { SCHEMES } from "./support/hub.js";
import { listen } from "./support/proxy.js";
import { Scene, echo, fails, text } from "./support/scene.js";

test("every kind of connection is tunnelled, and again after a restart", async (t) => {
  const [scene, { name, targets }] = [await Scene.start(t), await HttpProxy.start(t, "ann:p@ss/é")];
  const proxy = `http://ann:p%40ss/é@${name}`;
  const clients = await Promise.all(SCHEMES.map((scheme) => scene.keyed({ proxy }, scheme)));
  const service = await echo(clients[0]);
  const hubs = SCHEMES.map((scheme) => `127.0.0.1:${scene.hub.port(scheme)}`).sort();
  assert.deepEqual(targets.splice(0).sort(), hubs);

  await scene.restart(...clients);
  const large = "x".repeat(300_000);
  for (const client of clients) assert.equal(text(await client.request(service, large)), large);
  assert.deepEqual([...new Set(targets)].sort(), hubs);
});

test("the hub's certificate is checked through the tunnel, for the hub's name", async (t) => {
  const [scene, { name: proxy }] = [await Scene.start(t), await HttpProxy.start(t)];
  await fails(connect(scene.hub.url(), { proxy }), { kind: "certificate" });
  for (const host of ["other.test", "127.0.0.2"]) {
    await fails(scene.connectTo(`${host}:${scene.hub.port("tls")}`, { proxy }), { message: /dial one of its names/ });
  }
});

test("a proxy that fails is named and never passed by, and no error shows its password", async (t) => {
  const [scene, server] = [await Scene.start(t), await HttpProxy.start(t, "ann:right")];
  const refuses = async (name: string, message: RegExp, timeout?: number) => {
    const attempt = scene.client({ proxy: `http://ann:secret@${name}`, ...(timeout && { timeout }) });
    const error = await fails(attempt, { kind: timeout ? "timeout" : "unreachable", message });
    assert.ok(error.message.includes(`through the proxy ${name}: `));
    assert.doesNotMatch(inspect(error, { depth: 9 }), /secret|YW5uOnNlY3JldA|Buffer/);
  };
  await fails(scene.client({ proxy: server.name }), { kind: "unreachable", message: /asks for a password/ });
  await refuses(server.name, /refused the user name or password/);
  for (const [answer, message] of [
    ["HTTP/1.1 403 Forbidden\r\n\r\n", /403 Forbidden; many proxies allow only port 443/],
    ["HTTP/1.1 502 Bad Gateway\r\nContent-Length: 2\r\n\r\nno", /answered 502 Bad Gateway$/],
    ["HTTP/1.1 200 OK\r\n\r\n<html>", /with a page/],
    [`HTTP/1.1 200 OK\r\nLong: ${"x".repeat(100_000)}`, /no answer in HTTP/],
    ["", /no answer in HTTP/],
  ] as const) {
    server.answer = answer;
    await refuses(server.name, message);
  }
  await refuses((await listen(t, (socket) => socket.pipe(socket))).slice(6), /no answer in HTTP/);
  await refuses((await listen(t, () => {})).slice(6), /did not answer/, 50);
  await scene.hub.kill();
  await refuses(`127.0.0.1:${scene.hub.port("tcp")}`, /check that the proxy runs/);
});

test("the environment is read only when that is asked for", async (t) => {
  const [scene, server] = [await Scene.start(t, { config: 'names = ["hub.test"]' }), await HttpProxy.start(t)];
  const environment = process.env;
  t.after(() => (process.env = environment));
  process.env = { HTTPS_PROXY: `http://${server.name}` };
  const hub = `hub.test:${scene.hub.port("tls")}`;
  await scene.connectTo(hub, { proxyFromEnv: true });
  await scene.client({ proxyFromEnv: true }, "tcp");

  // Nothing is dialled with a signal that is aborted, but the options are read.
  process.env = { https_proxy: "socks5://ann:secret@127.0.0.1:0" };
  const signal = AbortSignal.abort();
  await fails(connect(hub, { proxyFromEnv: true, signal }), { kind: "setup", message: /^write https_proxy as/ });
  for (const options of [{}, { proxyFromEnv: false }, { proxyFromEnv: true, proxy: "" }]) {
    await assert.rejects(connect(hub, { ...options, signal }), { name: "AbortError" });
  }
  assert.deepEqual(server.targets, [hub]);
});

test("every form of a proxy's URL is read", () => {
  for (const [url, name, login] of [
    ["proxy.example", "proxy.example:80", undefined],
    [" HTTP://proxy.example:3128/ ", "proxy.example:3128", undefined],
    ["http://ann@[::1]:8", "[::1]:8", "ann:"],
    ["ann:1/p%40ss#w@rd://x%@proxy.example:8", "proxy.example:8", "ann:1/p@ss#w@rd://x%"],
  ] as const) {
    const proxy = parseProxy(url);
    assert.deepEqual([proxy?.name, proxy?.login], [name, login && btoa(login)]);
  }
  for (const url of ["socks5://ann:secret@proxy.example", "https://a", "http://ann:secret", "http://a:secret@", true]) {
    assert.throws(
      () => parseProxy(url as string),
      (error) => /write the proxy as/.test(`${error}`) && !inspect(error).includes("secret"),
    );
  }
});

test("loopback, hubs without TLS, and what no_proxy lists are exempt", () => {
  const list = "Corp.Example, .lan,*.home  other.example:443,10.0.0.0/8,fd00::1,[fd00::2]:9,11.0.0.0/99,0.1,";
  const isExempt = (hub: string, NO_PROXY = list) =>
    !proxyFromEnvironment(parseLocations(hub)[0], { https_proxy: "proxy.example", no_proxy: " ", NO_PROXY });
  const loopback = "LOCALHOST a.localhost 127.0.0.9 [::1] [::ffff:127.0.0.1] 0.0.0.0 [::]";
  const listed = "corp.example a.b.CORP.example. x.lan x.home wss://other.example 10.1.2.3 [fd00::1]:9 [fd00::2]:9";
  for (const hub of `${loopback} ${listed} tcp://a ws://a`.split(" ")) assert.ok(isExempt(hub), hub);
  for (const hub of "notcorp.example example other.example 11.0.0.1 localhost.example [fd00::2] a.".split(" ")) {
    assert.ok(!isExempt(hub), hub);
  }
  assert.ok(isExempt("hub.example", "*") && !isExempt("hub.example", ""));
});
