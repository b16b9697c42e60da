import { PortableRunner } from "apache-beam/runners/portable_runner/runner";
import "./sink";

/** A runner whose DoFns run in this process. */
export function loopbackRunner(jobEndpoint: string, jobName: string): PortableRunner {
  // The SDK logs each step to the console, which would hide the results.
  for (const level of ["debug", "info", "log", "warn"] as const) {
    console[level] = () => {};
  }
  return new PortableRunner({ jobEndpoint, jobName, environmentType: "LOOPBACK" });
}

/** Prints a line for each element. */
export function print(line: string): void {
  process.stdout.write(`${line}\n`);
}

/** Ends the process when the job has, since the SDK leaves its connections open. */
export function exitAfter(job: Promise<unknown>): void {
  job.then(
    () => process.stdout.write("", () => process.exit(0)),
    (error: Error) => process.stderr.write(`${error.message}\n`, () => process.exit(1)),
  );
}
