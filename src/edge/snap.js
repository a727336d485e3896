// @ts-check
// Moves a seek in any <video> to a nearby earlier point that the edge has cached, so that it starts
// at once. It calls no player library, and a seek never waits for it.
//
//     <script async src="https://cdn.example/cuepoint/snap.js" data-max-shift="10"></script>

(() => {
  /** @typedef {{ start_s: number, last_start_s: number, end_s: number }} Run */
  /** @typedef {{ runs: Run[], end_s: number, max_shift_s: number, at: number }} CuePoints */

  const script = document.currentScript;
  if (!(script instanceof HTMLScriptElement)) return;

  /** @type {(value: string | undefined, fallback: number) => number} */
  const seconds = (value, fallback) => (value && Number(value) >= 0 ? Number(value) : fallback);
  const MAX_SHIFT_S = seconds(script.dataset.maxShift, 10);
  /** A step this short, as the arrow keys make, is meant exactly. */
  const SHORT_STEP_S = seconds(script.dataset.shortStep, 15);
  /** A viewer who seeks to the same place again within this time wants that very place. */
  const INSIST_MS = 30_000;
  /** Landing just inside the segment keeps rounding from sending the player to the one before. */
  const INSIDE_S = 0.1;
  /** A list fits a video whose duration is this close to its own. */
  const SAME_DURATION_S = 2;
  const REFRESH_MS = 3000;
  /** After this long, the edge may have evicted too much of what a list says. */
  const LIST_LIFETIME_MS = 120_000;
  /** Servers refuse a request line of more than about 8,000 bytes. */
  const MAX_URL_LENGTH = 6000;
  const MANIFEST = /\.(m3u8?|mpd)$/i;

  const endpoint = new URL("cue-points", script.src);
  /** What the page's players have asked the edge for, the newest first. */
  const recent = { media: /** @type {string[]} */ ([]), manifests: /** @type {string[]} */ ([]) };
  /** @type {CuePoints[]} */
  let lists = [];
  let isRefreshQueued = false;
  let refreshedAt = -Infinity;
  /**
   * Where each video was before its seek, and the last seek that was moved.
   * @type {WeakMap<HTMLMediaElement, { position: number, moved?: { target: number, at: number } }>}
   */
  const videos = new WeakMap();

  /** @param {string} address */
  function noteRequest(address) {
    const url = new URL(address, location.href);
    if (url.origin !== endpoint.origin || url.pathname === endpoint.pathname) return;
    const kind = MANIFEST.test(url.pathname) ? "manifests" : "media";
    const path = url.pathname + url.search.replace(/([?&])CMCD=[^&]*&?/, "$1").replace(/[?&]$/, "");
    recent[kind] = [path, ...recent[kind].filter((other) => other !== path)].slice(0, 6);
    refreshSoon();
  }

  function refreshSoon() {
    if (isRefreshQueued) return;
    isRefreshQueued = true;
    setTimeout(refresh, Math.max(0, refreshedAt + REFRESH_MS - performance.now()));
  }

  async function refresh() {
    [isRefreshQueued, refreshedAt] = [false, performance.now()];
    try {
      if (!document.querySelector("video")) listenInShadowRoots(document);
      const url = new URL(endpoint);
      for (const path of [...recent.media, ...recent.manifests]) {
        const isShortEnough = url.href.length + encodeURIComponent(path).length < MAX_URL_LENGTH;
        if (isShortEnough) url.searchParams.append("played", path);
      }
      const list = /** @type {CuePoints} */ (await (await fetch(url)).json());
      if (!(list.end_s > 0)) return;
      const others = lists.filter((other) => Math.abs(other.end_s - list.end_s) > SAME_DURATION_S);
      lists = [{ ...list, at: performance.now() }, ...others].slice(0, 8);
    } catch {
      lists = [];
    }
  }

  /** @type {(video: HTMLMediaElement, time: number) => boolean} */
  function isBuffered({ buffered }, time) {
    for (let index = 0; index < buffered.length; index++) {
      if (buffered.start(index) <= time && time <= buffered.end(index)) return true;
    }
    return false;
  }

  /**
   * Where a seek should land in place of `target`, if anywhere.
   * @type {(video: HTMLMediaElement, from: number, target: number) => number | undefined}
   */
  function cuePointFor(video, from, target) {
    if (Math.abs(target - from) <= SHORT_STEP_S || isBuffered(video, target)) return;
    const list = lists.find(({ end_s }) => Math.abs(end_s - video.duration) <= SAME_DURATION_S);
    if (!list || performance.now() - list.at > LIST_LIFETIME_MS) return;
    const run = list.runs.filter(({ start_s }) => start_s <= target).pop();
    if (!run || target < run.end_s) return;

    const cuePoint = run.last_start_s + INSIDE_S;
    const shift = target - cuePoint;
    // A seek forward keeps at least half of its distance, so the viewer always gets on.
    const allowed = Math.min(MAX_SHIFT_S, list.max_shift_s, Math.abs(target - from) / 2);
    return shift > 0 && shift <= allowed ? cuePoint : undefined;
  }

  /** @param {Event} event */
  function onSeeking({ target: video }) {
    const state = video instanceof HTMLVideoElement && videos.get(video);
    if (!state) return;
    const [from, target] = [state.position, video.currentTime];
    const insists =
      state.moved &&
      performance.now() - state.moved.at < INSIST_MS &&
      Math.abs(target - state.moved.target) <= SHORT_STEP_S;
    const cuePoint = insists ? undefined : cuePointFor(video, from, target);
    state.position = cuePoint ?? target;
    if (cuePoint === undefined) return;
    state.moved = { target, at: performance.now() };
    video.currentTime = cuePoint;
  }

  /** @param {Event} event */
  function onTimeUpdate({ target: video }) {
    if (!(video instanceof HTMLVideoElement) || video.seeking) return;
    videos.set(video, { ...videos.get(video), position: video.currentTime });
    // A browser that plays a file or HLS by itself shows the page none of its requests.
    if (video.currentSrc.startsWith("http")) noteRequest(video.currentSrc);
  }

  /** @param {Event} event */
  function onEmptied({ target: video }) {
    if (video instanceof HTMLVideoElement) videos.delete(video);
  }

  /**
   * These listeners run before the player's own, so the player sees only the moved seek.
   * @param {EventTarget} root
   */
  function listen(root) {
    root.addEventListener("seeking", onSeeking, true);
    root.addEventListener("timeupdate", onTimeUpdate, true);
    root.addEventListener("emptied", onEmptied, true);
  }

  /**
   * A video's events do not leave the shadow root of a custom element.
   * @param {Document | ShadowRoot} root
   */
  function listenInShadowRoots(root) {
    for (const { shadowRoot } of root.querySelectorAll("*")) {
      if (!shadowRoot) continue;
      listen(shadowRoot);
      listenInShadowRoots(shadowRoot);
    }
  }

  listen(window);
  new PerformanceObserver((entries) => {
    for (const entry of /** @type {PerformanceResourceTiming[]} */ (entries.getEntries())) {
      if (["fetch", "xmlhttprequest"].includes(entry.initiatorType)) noteRequest(entry.name);
    }
  }).observe({ type: "resource", buffered: true });
})();
