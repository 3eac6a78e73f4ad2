// Calls the admin API, with the token that this tab was given.

const TOKEN = "gatewright.token";

export class ApiError extends Error {
  /**
   * @param {number} status 0 if there was no answer.
   * @param {string} detail
   */
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

export function isSignedIn() {
  return sessionStorage.getItem(TOKEN) !== null;
}

/**
 * Keeps the token if the gateway takes it.
 *
 * @param {string} token
 */
export async function signIn(token) {
  await send(token, "GET", "api/v1/status");
  sessionStorage.setItem(TOKEN, token);
}

/** Loading the page anew also drops all that was fetched with the token. */
export function signOut() {
  sessionStorage.removeItem(TOKEN);
  location.reload();
}

/**
 * @param {string} method
 * @param {string} path Relative, so that the page also works behind a proxy's prefix.
 * @param {unknown} [body]
 */
export async function call(method, path, body) {
  try {
    return await send(sessionStorage.getItem(TOKEN) ?? "", method, path, body);
  } catch (error) {
    if (error instanceof ApiError && error.status === 401) signOut();
    throw error;
  }
}

/** @param {string} topic */
export function get(topic) {
  return call("GET", `api/v1/${topic}`);
}

/** @param {unknown} error */
export function messageOf(error) {
  return error instanceof Error ? error.message : String(error);
}

/**
 * @param {string} token
 * @param {string} method
 * @param {string} path
 * @param {unknown} [body]
 * @returns {Promise<any>} The answer's JSON, or null if it has no body.
 */
async function send(token, method, path, body) {
  const headers = new Headers({ Authorization: `Bearer ${token}` });
  if (body !== undefined) headers.set("Content-Type", "application/json");
  // A change may take the gateway a minute, but figures that are late must not look live.
  const signal = AbortSignal.timeout(method === "GET" ? 10_000 : 70_000);
  const answer = await fetch(path, { method, headers, body: JSON.stringify(body), signal }).catch(
    () => Promise.reject(new ApiError(0, "The gateway does not answer.")),
  );
  const json = answer.headers.get("Content-Type")?.includes("json") ? await answer.json() : null;
  if (!answer.ok) throw new ApiError(answer.status, json?.detail ?? `HTTP ${answer.status}`);
  return json;
}
