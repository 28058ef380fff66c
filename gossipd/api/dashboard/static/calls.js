// Requests to the member that served the page.

const TIMEOUT_MS = { cluster: 10_000, download: 300_000 };
const USUAL_TIMEOUT_MS = 30_000;

export class Unauthorized extends Error {}

// A key always goes in the query, because a browser would rewrite one such as "a/../b" in a path.
export async function call(method, route, query = {}) {
  const token = sessionStorage.getItem("token");
  const response = await fetch(`v1/dashboard/${route}?${new URLSearchParams(query)}`, {
    method,
    headers: token ? { Authorization: `Bearer ${token}` } : {},
    signal: AbortSignal.timeout(TIMEOUT_MS[route] ?? USUAL_TIMEOUT_MS),
  }).catch(() => {
    throw new Error("This member does not answer. The page keeps trying.");
  });
  if (response.status === 401) throw new Unauthorized(token ? "That token is wrong." : "");
  if (!response.ok) throw new Error((await response.json()).error);
  return response;
}
