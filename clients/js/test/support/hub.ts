// Runs the real `bhd` in a folder of its own, with throwaway certificates and a listener of each kind.

import { type ChildProcess, execFile, spawn } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync, writeFileSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { createInterface } from "node:readline";
import { promisify } from "node:util";

/** npm runs its scripts in the package's folder. */
export const CHECKOUT = resolve("../..");

const PROGRAMS = process.env.BHUB_PROGRAMS || join(process.env.CARGO_TARGET_DIR || join(CHECKOUT, "target"), "debug");

export const SCHEMES = ["tls", "tcp", "wss", "ws"] as const;
export type Scheme = (typeof SCHEMES)[number];

export const run = promisify(execFile);

export interface HubOptions {
  /** More lines for `[tls]`, and after those any other sections. */
  config?: string;
  hasMailboxes?: boolean;
}

export class Hub {
  readonly folder = mkdtempSync(join(tmpdir(), "bhub-js-"));
  #ports = SCHEMES.map(() => 0);
  #process: ChildProcess | undefined;

  constructor(public options: HubOptions = {}) {}

  port(scheme: Scheme): number {
    return this.#ports[SCHEMES.indexOf(scheme)];
  }

  url(scheme: Scheme = "tls"): string {
    return `${scheme}://127.0.0.1:${this.port(scheme)}`;
  }

  read(name: string): string {
    return readFileSync(join(this.folder, name), "utf8");
  }

  get #environment() {
    return { cwd: this.folder, env: { PATH: process.env.PATH, XDG_RUNTIME_DIR: this.folder } };
  }

  /** Writes the config for the present options. */
  configure(): void {
    const listeners = SCHEMES.map((scheme) => [
      "[[listen]]",
      `address = "127.0.0.1:${this.port(scheme)}"`,
      `tls = ${scheme === "tls" || scheme === "wss"}`,
      `protocol = "${scheme.startsWith("ws") ? "websocket" : "stream"}"`,
      // With no port here, a proof also holds through a test's proxy.
      'dialled_as = ["127.0.0.1"]',
    ]);
    const mailboxes = this.options.hasMailboxes === false ? [] : ["[mailbox]", 'dir = "mail"'];
    const tls = ["[tls]", 'cert = "server.pem"', 'key = "server.key"', "generate = true", this.options.config ?? ""];
    writeFileSync(join(this.folder, "hub.toml"), [...listeners.flat(), ...mailboxes, ...tls].join("\n"));
  }

  /** The first start picks free ports, and later ones use them again. */
  async start(): Promise<this> {
    this.configure();
    const hub = (this.#process = spawn(
      join(PROGRAMS, "bhd"),
      ["-c", "hub.toml", "--admin-socket", "admin"],
      this.#environment,
    ));
    const log: string[] = [];
    this.#ports = await new Promise((ready, fail) => {
      hub.on("error", (cause) =>
        fail(new Error("build bhd with cargo, or set BHUB_PROGRAMS to its folder", { cause })),
      );
      hub.on("close", () => fail(new Error(`bhd has ended:\n${log.join("\n")}`)));
      createInterface(hub.stderr).on("line", (line) => {
        log.push(line);
        if (line.includes("listening on")) ready(Array.from(line.matchAll(/127\.0\.0\.1:(\d+)/g), ([, port]) => +port));
      });
    });
    return this;
  }

  async kill(): Promise<void> {
    const hub = this.#process;
    this.#process = undefined;
    if (hub?.pid && hub.kill("SIGKILL")) await once(hub, "exit");
  }

  signal(signal: NodeJS.Signals): void {
    this.#process?.kill(signal);
  }

  async remove(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true });
  }

  /** Runs a command of `bhd`, and gives what it prints. */
  async bhd(...command: string[]): Promise<string> {
    const flags = ["-c", "hub.toml", "--admin-socket", "admin"];
    return (await run(join(PROGRAMS, "bhd"), [...flags, ...command], this.#environment)).stdout.trim();
  }

  async bhclient(...command: string[]): Promise<string> {
    const flags = ["-s", this.url(), "--ca", "ca.pem"];
    return (await run(join(PROGRAMS, "bhclient"), [...flags, ...command], this.#environment)).stdout.trim();
  }
}
