// Chooses the page from the address, and keeps it fresh.
import { ApiError, getServer } from "./api.js";
import { jobListPage } from "./job-list.js";
import { JobPage } from "./job-page.js";
import { signInForm } from "./sign-in.js";
import { offerThemes } from "./theme.js";

/** @typedef {{element: HTMLElement, refresh: () => Promise<void>}} Page */

const POLL_MILLIS = 1000;

/** @param {string} selector */
const part = (selector) => /** @type {HTMLElement} */ (document.querySelector(selector));
const [main, trouble, serverLine] = ["main", "#trouble", "#server"].map(part);

/** @type {Page | null} */
let page = null;
let timer = 0;
let turn = 0;

function route() {
  const [path, query] = location.hash.split("?");
  const [, section, encodedId, tab] = path.split("/");
  const id = section === "jobs" && encodedId ? decode(encodedId) : null;
  const before = page;
  if (id === null) {
    page = jobListPage();
  } else {
    const jobPage = page instanceof JobPage && page.id === id ? page : new JobPage(id, poll);
    jobPage.open(tab, new URLSearchParams(query));
    page = jobPage;
  }
  if (page !== before) {
    main.replaceChildren(page.element);
    if (before) {
      main.focus();
    }
  }
  void poll();
}

/** @param {string} text */
function decode(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Refreshes now, and again in a while. The slower that was, the longer it waits. A hidden tab asks for nothing. */
async function poll() {
  const [mine, began] = [++turn, performance.now()];
  clearTimeout(timer);
  if (page === null || document.hidden) {
    return;
  }
  const error = await Promise.all([page.refresh(), showServer()]).then(() => null, (reason) => reason);
  if (mine !== turn) {
    return;
  }
  if (error instanceof ApiError && error.status === 401) {
    askForToken();
    return;
  }
  const gone = error instanceof ApiError && error.status === 404;
  trouble.hidden = error === null;
  trouble.textContent = error && `${error.message}${gone ? "" : " Trying again…"}`;
  if (!gone) {
    timer = window.setTimeout(poll, Math.max(POLL_MILLIS, Math.min(10_000, 3 * (performance.now() - began))));
  }
}

async function showServer() {
  const { version, ready, running, waiting } = await getServer();
  serverLine.textContent = [version, !ready && "stopping", `${running} running`, waiting > 0 && `${waiting} waiting`].filter(Boolean).join(" · ");
}

function askForToken() {
  page = null;
  trouble.hidden = true;
  main.replaceChildren(signInForm(route));
  main.querySelector("input")?.focus();
}

offerThemes(part("#theme"));
window.addEventListener("hashchange", route);
document.addEventListener("visibilitychange", poll);
document.addEventListener("keydown", (event) => {
  const search = main.querySelector("section:not([hidden]) input[type=search]");
  if (event.key === "/" && search instanceof HTMLElement && !(event.target instanceof HTMLInputElement)) {
    event.preventDefault();
    search.focus();
  }
});
route();
