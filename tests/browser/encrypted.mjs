// Plays the first segments of an HLS stream with hls.js, on a page of another origin:
// encrypted.mjs PAGE STREAM CREDENTIAL SEGMENTS. Prints one line of JSON.

/* global Hls */

import { launch } from "./chromium.mjs";

const [url, stream, credential, segments] = process.argv.slice(2);

function play(stream, credential, segments) {
  const video = document.querySelector("video");
  const cache = [];
  const hls = new Hls({
    // This header needs no preflight request, and no cache takes it for a credential.
    xhrSetup(request, url) {
      request.open("GET", url);
      if (url.endsWith("key.ts")) request.setRequestHeader("Accept-Language", credential);
    },
  });
  return new Promise((done) => {
    hls.on(Hls.Events.FRAG_LOADED, (_, { networkDetails }) => {
      cache.push(networkDetails.getResponseHeader("X-Cache"));
      if (cache.length === segments) hls.pauseBuffering();
    });
    hls.on(Hls.Events.ERROR, (_, { type, details }) => {
      if (type === Hls.ErrorTypes.NETWORK_ERROR) done({ error: details });
    });
    // Segments last two seconds, so this is well inside the last one.
    video.addEventListener("timeupdate", () => {
      if (video.currentTime > segments * 2 - 1.2) done({ played: true, cache });
    });
    hls.loadSource(stream);
    hls.attachMedia(video);
    video.play().catch(() => {});
  });
}

const browser = await launch();
try {
  const page = await browser.newPage();
  await page.goto(url);
  console.log(JSON.stringify(await page.evaluate(play, stream, credential, Number(segments))));
} finally {
  await browser.close();
}
