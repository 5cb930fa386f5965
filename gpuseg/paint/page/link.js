// Requests to the server, and the edits that it has not yet written to disk.

export class Stopped extends Error {}
export class Superseded extends Error {}
export class Refused extends Error {}

export async function ask(route, query = {}, body = undefined) {
  const options = body === undefined ? {} : { method: "POST", body: JSON.stringify(body) };
  let response, content;
  try {
    response = await fetch(`${route}?${new URLSearchParams(query)}`, options);
    content = await response.arrayBuffer();
  } catch {
    throw new Stopped("The server has stopped. Start gpuseg paint again, and open its new address.");
  }
  if (response.ok) return content;
  if (response.status === 403) throw new Stopped("The server has been started again. Open its new address.");
  if (response.status === 409) throw new Superseded();
  const text = new TextDecoder().decode(content);
  const message = text.startsWith("{") ? JSON.parse(text).error : text;
  throw response.status < 500 ? new Refused(message) : new Error(message);
}

const parsed = (bytes) => JSON.parse(new TextDecoder().decode(bytes));

export const askFacts = async (...request) => parsed(await ask(...request));

// A line of JSON, and then planes of one byte a cell.
export async function askLayer(route, query) {
  const bytes = new Uint8Array(await ask(route, query));
  const end = bytes.indexOf(10);
  const layer = { ...parsed(bytes.subarray(0, end)), planes: [] };
  const count = layer.size[0] * layer.size[1];
  for (let at = end + 1; at < bytes.length; at += count) layer.planes.push(bytes.subarray(at, at + count));
  return layer;
}

// An edit stays here, and in the browser's storage, until its file is written.
export class Outbox {
  #key;
  #stems;
  #sending = Promise.resolve();

  constructor(folder, stems) {
    this.#key = `gpuseg-paint-1:${folder}:`;
    this.#stems = stems;
    this.entries = [];
    try {
      for (const key of Object.keys(localStorage).filter((x) => x.startsWith(this.#key)).sort()) {
        const entry = JSON.parse(localStorage.getItem(key));
        const picture = stems.indexOf(entry.stem);
        if (picture >= 0) this.entries.push({ ...entry, sheet: { ...entry.sheet, picture } });
      }
    } catch {
      // Storage is switched off. Edits then last as long as the page does.
    }
  }

  add(sheet, change) {
    // Ids sort by time, so that stored edits come back in their order.
    const count = String(Math.round(1000 * (performance.timeOrigin + performance.now())));
    const id = `${count}-${String(this.entries.length).padStart(6, "0")}-${Math.random()}`;
    const entry = { stem: this.#stems[sheet.picture], sheet, edit: { ...change, id } };
    this.entries.push(entry);
    try {
      localStorage.setItem(this.#key + id, JSON.stringify(entry));
    } catch {
      // As above, or it is full.
    }
    return entry;
  }

  drop(entry) {
    this.entries = this.entries.filter((other) => other !== entry);
    try {
      localStorage.removeItem(this.#key + entry.edit.id);
    } catch {
      // As above.
    }
  }

  // Sends all that are new, in order. Each then has the `facts` of its sheet.
  send() {
    const run = async () => {
      for (let entry; (entry = this.entries.find((x) => !x.facts)); ) {
        try {
          entry.facts = await askFacts("edit", entry.sheet, entry.edit);
        } catch (error) {
          if (error instanceof Refused) this.drop(entry);
          throw error;
        }
        if (entry.facts.isWritten) this.drop(entry);
      }
    };
    this.#sending = this.#sending.then(run, run);
    return this.#sending;
  }

  // The marks of a large picture are written a moment after they are taken.
  async confirm() {
    for (const entry of this.entries.filter((x) => x.facts)) {
      await askFacts("write", entry.sheet, {});
      this.drop(entry);
    }
  }
}
