// Keeps small settings in the browser.

/**
 * One value in the browser's storage. Where the browser forbids that, it lasts as long as the page.
 * @param {"localStorage" | "sessionStorage"} area
 * @param {string} name
 */
export function stored(area, name) {
  const key = `beam-job-server.${name}`;
  let value = ignoringErrors(() => window[area].getItem(key));
  return {
    get: () => value,
    /** @param {string} text */
    set(text) {
      value = text;
      ignoringErrors(() => window[area].setItem(key, text));
    },
  };
}

/**
 * With site data blocked, even reading window.localStorage throws.
 * @template Result
 * @param {() => Result} action
 */
function ignoringErrors(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
