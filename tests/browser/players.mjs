// Plays a title in an unchanged player, and seeks: players.mjs PAGE PLAYER MANIFEST [POSITION]...
// The player called "video" is the bare element, and its MANIFEST is a file.
// Prints one line of JSON for the start, and one for each seek.

/* global Hls, dashjs, shaka */

import { launch } from "./chromium.mjs";

const [url, player, manifest, ...positions] = process.argv.slice(2);

/** Runs in the page. Returns when the first frame is shown. */
async function start(player, manifest) {
  const video = document.querySelector("video") ?? document.body.firstChild.shadowRoot.firstChild;
  window.video = video;
  const began = performance.now();
  if (player === "hls.js") {
    const hls = new Hls();
    hls.loadSource(manifest);
    hls.attachMedia(video);
  } else if (player === "dash.js") {
    dashjs.MediaPlayer().create().initialize(video, manifest, true);
  } else if (player === "video") {
    video.src = manifest;
  } else {
    const shakaPlayer = new shaka.Player();
    await shakaPlayer.attach(video);
    shakaPlayer.load(manifest);
  }
  await new Promise((done) => video.addEventListener("playing", done, { once: true }));
  return { took_ms: Math.round(performance.now() - began) };
}

/** Runs in the page. It seeks as a browser's own controls do, after some seconds of watching. */
async function seek(position) {
  const video = window.video;
  const frame = () => new Promise((done) => video.requestVideoFrameCallback((_, it) => done(it)));
  const playFor = async (seconds) => {
    for (const until = video.currentTime + seconds; video.currentTime < until; ) await frame();
  };
  await playFor(3.5);
  const [began, left] = [performance.now(), video.currentTime];
  video.currentTime = position;
  let shown = await frame();
  while (Math.abs(shown.mediaTime - left) < 1) shown = await frame();
  const took_ms = Math.round(performance.now() - began);
  await playFor(0.5);
  return { took_ms, first_frame_s: shown.mediaTime, has_sound: video.webkitAudioDecodedByteCount > 0 };
}

const browser = await launch();
try {
  const page = await browser.newPage();
  await page.goto(url);
  console.log(JSON.stringify(await page.evaluate(start, player, manifest)));
  for (const position of positions) {
    console.log(JSON.stringify(await page.evaluate(seek, Number(position))));
  }
} finally {
  await browser.close();
}
