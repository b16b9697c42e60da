const KEY = "beam-job-server.theme";
const THEMES = ["system", "light", "dark"];

/**
 * Applies the reader's choice of theme, and lets a button change it.
 * @param {HTMLElement} control
 */
export function offerThemes(control) {
  let index = Math.max(0, THEMES.indexOf(localStorage.getItem(KEY) ?? ""));
  const apply = () => {
    document.documentElement.dataset.theme = THEMES[index];
    control.textContent = `Theme: ${THEMES[index]}`;
  };
  control.addEventListener("click", () => {
    index = (index + 1) % THEMES.length;
    localStorage.setItem(KEY, THEMES[index]);
    apply();
  });
  apply();
}
