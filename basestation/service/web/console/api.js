// The public REST API, which is all that this console uses.

// With no `status`, the service itself did not answer.
export class ApiError extends Error {
  constructor(message, status, field) {
    super(message);
    Object.assign(this, { status, field });
  }
}

// One proxy may show several services, each under a path of its own and with a token of its own.
// All tabs share it: on the service's own host, a tab without it would be the lab's owner.
const TOKEN_KEY = `token ${location.pathname}`;
export const token = () => localStorage.getItem(TOKEN_KEY);
export const keepToken = (value) => localStorage.setItem(TOKEN_KEY, value);

const [READING_MS, ACTING_MS] = [6000, 30_000];
const SILENT = "The service does not answer. Is “testbed serve” still running?";

async function request(path, read, patienceMs, options = {}) {
  if (/[^ -~]/.test(token() ?? "")) throw new ApiError("That token is not right.", 401);
  const headers = { ...options.headers, ...(token() && { Authorization: `Bearer ${token()}` }) };
  const signal = patienceMs && AbortSignal.timeout(patienceMs);
  let response;
  try {
    response = await fetch(`api/v1${path}`, { ...options, headers, signal });
    if (response.ok) return await read(response);
  } catch {
    throw new ApiError(SILENT);
  }
  // An answer that is not in the service's form comes from a proxy.
  const problem = (await response.json().catch(() => null))?.error;
  throw problem ? new ApiError(problem.message, response.status, problem.field) : new ApiError(SILENT);
}

const asJson = (response) => (response.status === 204 ? null : response.json());
const withBody = (method, body) => ({ method, body: body && JSON.stringify(body) });

export const get = (path, patienceMs = READING_MS) => request(path, asJson, patienceMs);
export const send = (method, path, body) => request(path, asJson, ACTING_MS, withBody(method, body));

// A request whose answer was lost may have queued its trial. So until it is answered, a repeat has
// the same key, for which the service gives the first trial.
const unanswered = new Map();

export async function start(path, body) {
  const asked = JSON.stringify([token(), path, body]);
  if (!unanswered.has(asked)) unanswered.set(asked, crypto.getRandomValues(new Uint32Array(4)).join("-"));
  const trial = await request(path, asJson, ACTING_MS, { ...withBody("POST", body), headers: { "Idempotency-Key": unanswered.get(asked) } });
  unanswered.delete(asked);
  return trial;
}

// A plain link cannot carry the token, and would show a refusal as a page of JSON.
export async function download(path, name, body) {
  const blob = await request(path, (response) => response.blob(), undefined, withBody(body ? "POST" : "GET", body));
  const href = URL.createObjectURL(blob);
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const hasEnded = (trial) => !["queued", "running"].includes(trial.state);
