// The entry point. It chooses the page from the address, and polls the server to keep that page fresh.
// An address is #/ for the list of jobs, or #/jobs/ID/TAB?QUERY for one job.
import { ApiError, getServer } from "./api.js";
import { jobListPage } from "./job-list.js";
import { JobPage } from "./job-page.js";
import { signInForm } from "./sign-in.js";
import { setUpThemeButton } from "./theme.js";

/** @typedef {{element: HTMLElement, refresh: () => Promise<void>}} Page */

const MIN_POLL_MILLIS = 1000;
const MAX_POLL_MILLIS = 10_000;

/** The pause after a refresh is this many times as long as the refresh took, so that a slow server is not kept busy. */
const PAUSE_PER_REFRESH_TIME = 3;

const UNAUTHORIZED = 401;
const NOT_FOUND = 404;

const main = find("main");
const errorBanner = find("#error-banner");
const serverStatus = find("#server");

/** @type {?Page} Null while the sign-in form shows. */
let page = null;
let pollTimer = 0;

/** Polls can overlap, as when the address changes during one. Only the latest reports an error and schedules the next. */
let latestPoll = 0;

/** @param {string} selector Of an element in index.html. */
function find(selector) {
  return /** @type {HTMLElement} */ (document.querySelector(selector));
}

function showPageForAddress() {
  const previous = page;
  page = pageForAddress();
  if (page !== previous) {
    main.replaceChildren(page.element);

    // The link that had the focus has gone with its page.
    if (previous) {
      main.focus();
    }
  }
  void poll();
}

/** @returns {Page} The present page, if the address names only another tab of the same job. */
function pageForAddress() {
  const [path, query] = location.hash.split("?");
  const [, section, encodedId, tab] = path.split("/");
  if (section !== "jobs" || !encodedId) {
    return jobListPage();
  }

  const id = decodeLeniently(encodedId);
  const jobPage = page instanceof JobPage && page.id === id ? page : new JobPage(id, poll);
  jobPage.openTab(tab, new URLSearchParams(query));
  return jobPage;
}

/**
 * An address typed by hand may have a stray percent sign. The server then answers that there is no such job.
 * @param {string} text
 */
function decodeLeniently(text) {
  try {
    return decodeURIComponent(text);
  } catch {
    return text;
  }
}

/** Refreshes the page, and schedules the next refresh. A hidden browser tab asks for nothing. */
async function poll() {
  latestPoll++;
  const thisPoll = latestPoll;
  clearTimeout(pollTimer);
  if (page === null || document.hidden) {
    return;
  }

  const started = performance.now();
  const error = await refresh(page);
  if (thisPoll !== latestPoll) {
    return;
  }

  const status = error instanceof ApiError ? error.status : null;
  if (status === UNAUTHORIZED) {
    askForToken();
    return;
  }

  const willRetry = status !== NOT_FOUND;
  showError(error, willRetry);
  if (willRetry) {
    const pause = PAUSE_PER_REFRESH_TIME * (performance.now() - started);
    pollTimer = window.setTimeout(poll, Math.max(MIN_POLL_MILLIS, Math.min(MAX_POLL_MILLIS, pause)));
  }
}

/**
 * @param {Page} shownPage
 * @returns {Promise<?Error>} Null if all went well.
 */
async function refresh(shownPage) {
  try {
    await Promise.all([shownPage.refresh(), refreshServerStatus()]);
    return null;
  } catch (e) {
    return /** @type {Error} */ (e);
  }
}

/**
 * @param {?Error} error Null hides the banner.
 * @param {boolean} willRetry
 */
function showError(error, willRetry) {
  const suffix = willRetry ? " Trying again…" : "";
  errorBanner.hidden = error === null;
  errorBanner.textContent = error === null ? "" : error.message + suffix;
}

async function refreshServerStatus() {
  const { version, ready, running, waiting } = await getServer();
  const facts = [version];
  if (!ready) {
    facts.push("stopping");
  }
  facts.push(`${running} running`);
  if (waiting > 0) {
    facts.push(`${waiting} waiting`);
  }
  serverStatus.textContent = facts.join(" · ");
}

function askForToken() {
  page = null;
  errorBanner.hidden = true;
  main.replaceChildren(signInForm(showPageForAddress));
  main.querySelector("input")?.focus();
}

/** @param {KeyboardEvent} event */
function focusSearchOnSlash(event) {
  const isTyping = event.target instanceof HTMLInputElement;
  if (event.key !== "/" || isTyping) {
    return;
  }

  const search = main.querySelector("section:not([hidden]) input[type=search]");
  if (search instanceof HTMLElement) {
    event.preventDefault();
    search.focus();
  }
}

setUpThemeButton(find("#theme"));
window.addEventListener("hashchange", showPageForAddress);
document.addEventListener("visibilitychange", poll);
document.addEventListener("keydown", focusSearchOnSlash);
showPageForAddress();
