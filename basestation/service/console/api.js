// The public REST API, which is all that this console uses.

export class ApiError extends Error {
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

const token = () => sessionStorage.getItem("token");

async function request(path, options = {}) {
  const headers = token() ? { Authorization: `Bearer ${encodeURIComponent(token())}` } : {};
  const response = await fetch(`/api/v1${path}`, { ...options, headers });
  if (!response.ok) throw new ApiError((await response.json()).error.message, response.status);
  return response;
}

export const get = async (path) => (await request(path)).json();

export const post = async (path, body = {}) =>
  (await request(path, { method: "POST", body: JSON.stringify(body) })).json();

// A plain link cannot carry the token, and would show a refusal as a page of JSON.
export async function download(path, name) {
  const href = URL.createObjectURL(await (await request(path)).blob());
  Object.assign(document.createElement("a"), { href, download: name }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

export const hasEnded = (trial) => !["queued", "running"].includes(trial.state);
