// @ts-check
// An hls.js player that asks Cuepoint how to serve each seek.

/** @typedef {{ mode: string, position_s: number }} Start */
/** @typedef {{ runs: { start_s: number, end_s: number }[] }} CuePoints */

/** A seek must not wait longer for advice than the advice could save. */
const DEADLINE_MS = 250;

const Hls = /** @type {typeof import("hls.js").default} */ (Reflect.get(window, "Hls"));
const video = /** @type {HTMLVideoElement} */ (document.querySelector("video"));
const slider = /** @type {HTMLInputElement} */ (document.querySelector("#position"));
const snap = /** @type {HTMLInputElement} */ (document.querySelector("#snap"));
const cues = /** @type {HTMLElement} */ (document.querySelector("#cues"));
const status = /** @type {HTMLElement} */ (document.querySelector("#status"));

const source = new URLSearchParams(location.search).get("src");
const manifest = new URL(source ?? "", location.href);
// CMCD puts this on every request, so the edge can tell this viewer's seeks from its playing on.
const sessionId = Math.random().toString(36).slice(2);
const hls = new Hls({ cmcd: { sessionId }, maxBufferLength: 10, maxMaxBufferLength: 10 });

/**
 * Returns nothing if there is no answer in time.
 * @param {string} route
 * @param {Record<string, string>} parameters
 * @returns {Promise<unknown>}
 */
async function ask(route, parameters = {}) {
  const url = new URL(`/cuepoint/${route}`, manifest);
  const playlist = hls.levels[hls.loadLevel]?.uri ?? manifest.href;
  const all = { manifest: manifest.href, playlist, CMCD: `sid="${sessionId}"`, ...parameters };
  url.search = new URLSearchParams(all).toString();
  try {
    const reply = await fetch(url, { signal: AbortSignal.timeout(DEADLINE_MS) });
    return reply.ok ? await reply.json() : undefined;
  } catch {
    return undefined;
  }
}

let latestSeek = 0;

/** @param {number} wanted Seconds. */
async function seek(wanted) {
  const thisSeek = ++latestSeek;
  const question = { position: String(wanted), ...(snap.checked ? {} : { max_shift: "0" }) };
  const start = /** @type {Start | undefined} */ (await ask("serve", question));
  if (thisSeek !== latestSeek) return;

  const isEarly = start?.mode === "early_start";
  // Just inside the segment, so that rounding cannot send the player to the one before.
  video.currentTime = isEarly ? start.position_s + 0.1 : wanted;
  status.textContent = isEarly ? `Began ${(wanted - start.position_s).toFixed(1)} s early.` : "";
}

async function drawCuePoints() {
  const cuePoints = /** @type {CuePoints | undefined} */ (await ask("cue-points"));
  const marks = (cuePoints?.runs ?? []).map(({ start_s, end_s }) => {
    const mark = document.createElement("span");
    mark.style.left = `${(start_s / video.duration) * 100}%`;
    mark.style.width = `${((end_s - start_s) / video.duration) * 100}%`;
    return mark;
  });
  cues.replaceChildren(...marks);
}

if (source) {
  status.textContent = "";
  hls.on(Hls.Events.ERROR, (_, { fatal, details }) => {
    if (fatal) status.textContent = `The video cannot be played: ${details}`;
  });
  hls.loadSource(manifest.href);
  hls.attachMedia(video);

  video.addEventListener("durationchange", () => (slider.max = String(video.duration)));
  video.addEventListener("timeupdate", () => {
    if (!slider.matches(":active")) slider.value = String(video.currentTime);
  });
  video.addEventListener("playing", drawCuePoints);
  slider.addEventListener("change", () => seek(slider.valueAsNumber));
  document.querySelector("#pause")?.addEventListener("click", () => {
    return video.paused ? video.play() : video.pause();
  });
}
