// `gatewright plugin build` runs this as `node build.js OUTPUT`.

import { execFileSync } from "node:child_process";
import { readFileSync, writeFileSync } from "node:fs";
import { resolve } from "node:path";
import { _addPreopen } from "@bytecodealliance/preview2-shim/filesystem";

const output = process.argv[2];
const entry = "src/hooks.js";
const { dependencies = {} } = JSON.parse(readFileSync("package.json", "utf8"));

try {
  if (Object.keys(dependencies).length > 0) {
    // Packages must be bundled, which changes the line numbers in errors.
    const bundle = ["--bundle", "--bundle-config", "rolldown.config.js"];
    const flags = ["--wit", "wit", "-n", "full-plugin", "--disable", "fetch-event", "-o", output];
    execFileSync("node_modules/.bin/jco", ["componentize", entry, ...bundle, ...flags]);
  } else {
    // componentize-js reads the WIT from inside a sandbox of its own.
    _addPreopen(resolve("wit"), resolve("wit"));
    const { componentize } = await import("@bytecodealliance/componentize-js");
    const { component } = await componentize({
      sourcePath: resolve(entry),
      witPath: resolve("wit"),
      worldName: "full-plugin",
      disableFeatures: ["fetch-event"],
    });
    writeFileSync(output, component);
  }
} catch (error) {
  // jco has printed its own error.
  if (!error.stderr) console.error(error.message);
  process.exitCode = 1;
}
