// Talks to the broker. Where that wants a token, the user is asked, and the tab keeps it.

import { byId, say } from "./dom.js";

const KEY = "qoslab-token";
const RETRY_MS = 3000;
const dialog = byId("sign-in");

function askForToken(refused) {
  if (!dialog.open) {
    byId("refused").hidden = !refused;
    dialog.showModal();
  }
  return new Promise((resolve) => dialog.addEventListener("close", resolve, { once: true }));
}

dialog.addEventListener("submit", ({ target: form }) => {
  sessionStorage.setItem(KEY, form.token.value.trim());
  form.reset();
});

async function send(method, path, body) {
  for (;;) {
    const token = sessionStorage.getItem(KEY);
    const headers = token ? { Authorization: `Bearer ${token}` } : {};
    const reply = await fetch(path, { method, headers, body: body && JSON.stringify(body) });
    if (reply.status !== 401) return reply;
    if (token === sessionStorage.getItem(KEY)) await askForToken(Boolean(token));
  }
}

export async function ask(method, path, body) {
  const reply = await send(method, path, body);
  return { ok: reply.ok, status: reply.status, body: await reply.json(), away: reply.headers.get("Qoslab-Areas-Away") };
}

// Does what the user asked for, and says in the element `id` how it went. Returns null for a refusal.
export async function act(id, describe, ...request) {
  const reply = await ask(...request).catch(() => ({ body: { reason: "The broker is not answering." } }));
  say(id, reply.ok ? describe(reply.body) : reply.body.reason, !reply.ok);
  return reply.ok ? reply.body : null;
}

// EventSource would do, but it cannot send a header.
export async function follow(path, hear) {
  try {
    const reader = (await send("GET", path)).body.pipeThrough(new TextDecoderStream()).getReader();
    let rest = "";
    for (let chunk; !(chunk = await reader.read()).done; ) {
      const blocks = (rest + chunk.value).split("\n\n");
      rest = blocks.pop();
      for (const block of blocks) {
        const [, kind, data] = block.match(/^event: (.*?)\ndata: (.*)$/s) ?? [];
        if (kind) hear(kind, JSON.parse(data));
      }
    }
  } catch (error) {
    if (!(error instanceof TypeError)) throw error; // which is how fetch tells of a lost broker
  } finally {
    setTimeout(follow, RETRY_MS, path, hear);
  }
}
