import js from "@eslint/js";

// tsc finds undefined names, and knows the engine's globals.
export default [{ ignores: [".build"] }, js.configs.recommended, { rules: { "no-undef": "off" } }];
