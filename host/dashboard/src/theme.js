// Light or dark: as the system says, unless the user has chosen.

import { h } from "./dom.js";

const KEY = "gatewright.theme";
const THEMES = ["system", "light", "dark"];

const chosen = () => localStorage.getItem(KEY) ?? THEMES[0];

export function applyTheme() {
  document.documentElement.dataset.theme = chosen();
}

export function themeButton() {
  const label = () => `Theme: ${chosen()}`;
  const onclick = () => {
    localStorage.setItem(KEY, THEMES[(THEMES.indexOf(chosen()) + 1) % THEMES.length]);
    applyTheme();
    button.textContent = label();
  };
  const button = h("button", { id: "theme", class: "quiet", onclick }, label());
  return button;
}
