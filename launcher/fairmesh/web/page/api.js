// Talking to the server. The token stays in this tab, and travels only in a header.

const ANSWER_SECONDS = 60;

class Refusal extends Error {
  constructor(status, detail) {
    super(detail);
    this.status = status;
  }
}

async function ask(path, options = {}) {
  const token = sessionStorage.getItem("token");
  const headers = { ...options.headers, ...(token && { Authorization: `Bearer ${token}` }) };
  const signal = AbortSignal.timeout(1000 * ANSWER_SECONDS);
  const response = await fetch(path, { ...options, headers, signal });
  const content = await response.json();
  if (!response.ok) throw new Refusal(response.status, content.detail);
  return content;
}

function sendPatch(patch) {
  const headers = { "Content-Type": "application/merge-patch+json" };
  return ask("instance", { method: "PATCH", headers, body: JSON.stringify(patch) });
}

function unpack(text) {
  const letters = atob(text);
  const bytes = new Uint8Array(letters.length);
  for (let i = 0; i < letters.length; i++) bytes[i] = letters.charCodeAt(i);
  return new Float32Array(bytes.buffer);
}

function unpackEach(texts = {}) {
  return Object.fromEntries(Object.entries(texts).map(([key, text]) => [key, unpack(text)]));
}
