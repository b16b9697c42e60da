// The JSON API: its types, and calls to it. Addresses are relative, so that a proxy may serve the UI under a path.
import { stored } from "./storage.js";

/**
 * These mirror the records of ApiModels.cs, as far as the UI reads them. Times are milliseconds since the epoch.
 *
 * @typedef {{version: string, ready: boolean, running: number, waiting: number}} Server
 * @typedef {{kind: string, cause: string, message: string, transformId: ?string, transform: ?string}} Failure
 * @typedef {{total: number, done: number, failed: number, stages: number, stagesDone: number}} Tasks
 * @typedef {{id: string, name: string, state: string, submitted: number, started: ?number, ended: ?number,
 *   error: ?Failure, tasks: ?Tasks, watermark: ?Watermark}} Job
 * @typedef {{at: "start" | "time" | "endOfGlobalWindow" | "end", time: ?number}} Watermark
 * @typedef {{id: number, name: string, state: string, transformIds: string[], tasks: number, tasksDone: number,
 *   tasksFailed: number, inputElements: number, inputBytes: number, outputElements: number, outputBytes: number,
 *   spilledBytes: number, stateBytes: number, taskMillis: number, slowestTaskMillis: number, medianTaskMillis: number,
 *   skew: ?number, inputWatermark: Watermark, outputWatermark: Watermark, heldBy: ?string}} Stage
 * @typedef {{now: number, job: Job, streaming: boolean, engine: ?string, engineUi: ?string, rounds: number,
 *   retriesInARow: number, checkpoint: ?{number: number, time: number, bytes: number}, stages: Stage[]}} Detail
 * @typedef {{id: string, name: string, urn: string, parent: ?string, inputs: string[], sideInputs: string[],
 *   outputs: string[]}} Transform
 * @typedef {{id: string, name: string, unbounded: boolean, windowFn: ?string}} Collection
 * @typedef {{transforms: Transform[], collections: Collection[]}} Pipeline
 * @typedef {{elements: Record<string, number>, millis: Record<string, number>}} Activity
 * @typedef {{urn: string, user: boolean, namespace: ?string, name: string, kind: string, transform: ?string,
 *   collection: ?string, labels: Record<string, string>, attempted: unknown, committed: unknown}} Metric
 * @typedef {{number: number, time: number, level: string, source: string, transformId: ?string, transform: ?string,
 *   text: string}} LogLine
 * @typedef {{lines: LogLine[], next: number, more: boolean, closed: boolean, dropped: boolean}} LogPage
 */

const TIMEOUT_MILLIS = 30_000;

/** A call failed, for a reason that is worded for the reader. */
export class ApiError extends Error {
  /**
   * @param {number} status 0 if the server did not answer.
   * @param {string} message
   */
  constructor(status, message) {
    super(message);
    this.status = status;
  }
}

/** The token lasts as long as the tab. It is never in a URL, nor in a cookie, which other ports of the host would get. */
export const token = stored("sessionStorage", "token");

/**
 * @param {string} route
 * @param {string} method
 */
async function call(route, method = "GET") {
  const response = await send(route, method);

  // A proxy's error page is not JSON.
  const body = await response.json().catch(() => null);
  if (!response.ok || body === null) {
    throw new ApiError(response.status, body?.error ?? `The server answered with HTTP ${response.status}.`);
  }
  return body;
}

/**
 * @param {string} route
 * @param {string} method
 */
async function send(route, method) {
  const secret = token.get();
  const headers = secret ? { Authorization: `Bearer ${secret}` } : undefined;
  try {
    return await fetch(`api/v1/${route}`, { method, headers, signal: AbortSignal.timeout(TIMEOUT_MILLIS) });
  } catch {
    throw new ApiError(0, "The server does not answer.");
  }
}

/** @returns {Promise<Server>} */
export const getServer = () => call("server");

/** @returns {Promise<{now: number, jobs: Job[]}>} */
export const getJobs = () => call("jobs");

/**
 * The calls that concern one job.
 * @param {string} id
 */
export function jobApi(id) {
  const route = `jobs/${encodeURIComponent(id)}`;
  return {
    id,
    /** @returns {Promise<Detail>} */
    detail: () => call(route),
    /** @returns {Promise<Pipeline>} */
    pipeline: () => call(`${route}/pipeline`),
    /** @returns {Promise<Activity>} */
    activity: () => call(`${route}/activity`),
    /** @returns {Promise<{metrics: Metric[]}>} */
    metrics: () => call(`${route}/metrics`),
    /** @returns {Promise<{options: Record<string, unknown>}>} */
    options: () => call(`${route}/options`),
    /** @type {(query: Record<string, string>) => Promise<LogPage>} */
    logs: (query) => call(`${route}/logs?${new URLSearchParams(query)}`),
    /** @type {(action: "cancel" | "drain") => Promise<Job>} */
    stop: (action) => call(`${route}/${action}`, "POST"),
  };
}

/** @typedef {ReturnType<typeof jobApi>} JobApi */
