// Builds the package into dist/: one ES module, its source map and its types.

import { execFileSync } from "node:child_process";
import { copyFileSync, mkdirSync, rmSync, writeFileSync } from "node:fs";
import { dirname } from "node:path";
import { build } from "esbuild";

process.chdir(import.meta.dirname);
for (const folder of ["dist/types", "build/types"]) rmSync(folder, { recursive: true, force: true });

// Property names that are shortened, to keep the module small. None may be part of the public API, of a frame or of
// anything that the platform reads, or be looked up by a string.
const internalNames = `
  acknowledgedAt arrivals endpoints firstDue hasConnected hasReceipt hasSeparateCredit inDoubtSince isClosing
  isConfirmation isFinished isFlushed isHangingUp isUnmarked keptSends lastLoss liveSends nextSerial noteReceipt
  onReceipt refuseCall replyKey replyTo requireMailboxes responses sealContexts session settings takeAwaiting
  unacknowledged whyNotConnected`;

await build({
  entryPoints: ["src/index.ts"],
  outfile: "dist/bhub.js",
  bundle: true,
  format: "esm",
  target: "es2022",
  minify: true,
  mangleProps: new RegExp(`^(${internalNames.trim().split(/\s+/).join("|")})$`),
  sourcemap: true,
});

// Only the declarations of the public API are shipped.
const tsc = ["node_modules/typescript/bin/tsc", "--declaration", "--emitDeclarationOnly", "--outDir", "build/types"];
execFileSync(process.execPath, tsc, { stdio: "inherit" });
for (const name of [
  "index",
  "error",
  ...["client", "inbox", "key", "message", "types", "watch"].map((n) => `api/${n}`),
]) {
  mkdirSync(dirname(`dist/types/${name}`), { recursive: true });
  copyFileSync(`build/types/${name}.d.ts`, `dist/types/${name}.d.ts`);
}
writeFileSync("dist/bhub.d.ts", 'export * from "./types/index.js";\n');
