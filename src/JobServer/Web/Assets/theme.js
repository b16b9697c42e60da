// The button that cycles through the colour themes. theme.css reads the choice from the root element.
import { stored } from "./storage.js";

const choice = stored("localStorage", "theme");
const THEMES = ["system", "light", "dark"];

/**
 * Applies the reader's choice of theme, and lets a button change it.
 * @param {HTMLElement} control
 */
export function setUpThemeButton(control) {
  let index = Math.max(0, THEMES.indexOf(choice.get() ?? ""));
  const apply = () => {
    document.documentElement.dataset.theme = THEMES[index];
    control.textContent = `Theme: ${THEMES[index]}`;
  };
  control.addEventListener("click", () => {
    index = (index + 1) % THEMES.length;
    choice.set(THEMES[index]);
    apply();
  });
  apply();
}
