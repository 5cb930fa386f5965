// Long work on the server, with a bar that shows how far it is and a button that stops it.

import { askFacts } from "./link.js";
import { $ } from "./panel.js";

const POLL_MS = 200;
const TITLES = { apply: "Labelling", survey: "Trying the model", track: "Tracking" };

// Gives the last facts of the work, once that has ended or been stopped.
export async function follow(facts, onProgress = () => {}) {
  $("#stop").onclick = () => askFacts("stop", {}, {}).catch(() => {});
  try {
    while (facts.isRunning) {
      $("#working").hidden = false;
      $("#work").textContent = `${TITLES[facts.kind]}: ${facts.done} of ${facts.total}`;
      Object.assign($("#working progress"), { max: facts.total, value: facts.done });
      await onProgress(facts);
      await new Promise((resolve) => setTimeout(resolve, POLL_MS));
      facts = await askFacts("progress");
    }
  } finally {
    $("#working").hidden = true;
  }
  if (facts.error) throw new Error(facts.error);
  return facts;
}

export function asBase64(file) {
  return new Promise((resolve, reject) => {
    const reader = new FileReader();
    reader.onload = () => resolve(reader.result.split(",")[1] ?? "");
    reader.onerror = () => reject(reader.error);
    reader.readAsDataURL(file);
  });
}
