// `gatewright plugin build` runs this as `node build.js OUTPUT`.
//
// The engine runs a copy of src/ in .build/. Types are blanked out there, and only packages are
// bundled, so that every line stays where it is, and an error names the line of your source.

import { execFileSync } from "node:child_process";
import { cpSync, readFileSync, readdirSync, rmSync, writeFileSync } from "node:fs";
import { basename, dirname, join, relative, resolve } from "node:path";
import { _addPreopen } from "@bytecodealliance/preview2-shim/filesystem";

const COPY = ".build";
const IMPORT = /\b(from|import)(\s*)["']([^"'.][^"']*)["']/g;
const { dependencies = {} } = JSON.parse(readFileSync("package.json", "utf8"));

/** Gives the packages that the sources import, each with the name of its bundle. */
async function copySources() {
  rmSync(COPY, { recursive: true, force: true });
  cpSync("src", join(COPY, "src"), { recursive: true, dereference: true });
  const names = readdirSync("src", { recursive: true }).filter((name) => /(?<!\.d)\.m?[jt]s$/.test(name));
  if (names.some((name) => name.endsWith("ts"))) {
    execFileSync("npm", ["run", "--silent", "types"], { stdio: "inherit" });
  }
  const bundles = new Map();
  for (const file of names.map((name) => join(COPY, "src", name))) {
    let code = readFileSync(file, "utf8");
    if (file.endsWith("ts")) {
      const { transformSync } = await import("@swc/wasm-typescript");
      code = transformSync(code, { mode: "strip-only", filename: relative(COPY, file) }).code;
      // TypeScript's imports may name the .js file that tsc would write.
      const from = `from "./${basename(file)}";`;
      const main = /\bexport\s+default\b/.test(code) ? `export { default } ${from}` : "";
      writeFileSync(file.replace(/ts$/, "js"), `export * ${from} ${main}`);
    }
    code = code.replace(IMPORT, (whole, keyword, space, module) => {
      if (!Object.keys(dependencies).some((name) => `${module}/`.startsWith(`${name}/`))) return whole;
      if (!bundles.has(module)) bundles.set(module, `package-${bundles.size}`);
      const bundle = relative(dirname(file), join(COPY, "packages", `${bundles.get(module)}.js`));
      return `${keyword}${space}"${bundle}"`;
    });
    writeFileSync(file, code);
  }
  return bundles;
}

async function bundlePackages(bundles) {
  const { build } = await import("rolldown");
  await build({
    input: Object.fromEntries([...bundles].map(([module, name]) => [name, module])),
    platform: "browser",
    // The gateway provides these.
    external: /^gatewright:/,
    output: { dir: join(COPY, "packages"), format: "esm" },
  });
}

try {
  const bundles = await copySources();
  if (bundles.size > 0) await bundlePackages(bundles);
  const witPath = resolve("wit");
  process.chdir(COPY);
  // componentize-js reads the WIT from inside a sandbox of its own.
  _addPreopen(witPath, witPath);
  const { componentize } = await import("@bytecodealliance/componentize-js");
  const { component } = await componentize({
    sourcePath: resolve("src/hooks.js"),
    witPath,
    worldName: "full-plugin",
    disableFeatures: ["fetch-event"],
  });
  writeFileSync(process.argv[2], component);
} catch (error) {
  // tsc has printed its own errors.
  if (error.status === undefined) console.error(error.message ?? error);
  process.exitCode = 1;
}
