import js from "@eslint/js";

const parsesMarkup = ["innerHTML", "outerHTML", "insertAdjacentHTML"].map((property) => ({
  property,
  message: "Build elements with `h`, so that text stays text.",
}));

// tsc finds undefined names, and knows the browser's globals.
export default [
  js.configs.recommended,
  { rules: { "no-undef": "off", "no-restricted-properties": ["error", ...parsesMarkup] } },
];
