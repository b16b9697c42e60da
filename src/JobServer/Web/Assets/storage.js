/**
 * One value in the browser's storage. Where the browser forbids that, it lasts as long as the page.
 * @param {"localStorage" | "sessionStorage"} area
 * @param {string} name
 */
export function stored(area, name) {
  const key = `beam-job-server.${name}`;
  let value = attempt(() => window[area].getItem(key));
  return {
    get: () => value,
    /** @param {string} text */
    set(text) {
      value = text;
      attempt(() => window[area].setItem(key, text));
    },
  };
}

/**
 * @template Result
 * @param {() => Result} action
 */
function attempt(action) {
  try {
    return action();
  } catch {
    return null;
  }
}
