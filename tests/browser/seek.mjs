// Opens the example player and seeks twice, with the snap and then without:
// seek.mjs URL POSITION POSITION. Prints one line of JSON for each. SCREENSHOT names a PNG to save.

import { launch } from "./chromium.mjs";

const [url, ...positions] = process.argv.slice(2);
const browser = await launch();

async function seek(position, snaps) {
  const video = document.querySelector("video");
  const frame = () => new Promise((done) => video.requestVideoFrameCallback(done));
  const slider = document.querySelector("#position");
  document.querySelector("#snap").checked = snaps;
  slider.value = position;

  const began = performance.now();
  slider.dispatchEvent(new Event("change"));
  await new Promise((done) => video.addEventListener("seeked", done, { once: true }));
  await frame();
  const took_ms = Math.round(performance.now() - began);
  const first_frame_s = video.currentTime;
  while (video.currentTime < first_frame_s + 1) await frame();
  return { wanted_s: Number(position), first_frame_s, took_ms, played_on: !video.paused };
}

try {
  const page = await browser.newPage();
  await page.goto(url);
  await page.waitForFunction(() => document.querySelector("video").currentTime > 0.5);
  for (const [index, position] of positions.entries()) {
    console.log(JSON.stringify(await page.evaluate(seek, position, index === 0)));
    if (index === 0 && process.env.SCREENSHOT) await page.screenshot({ path: process.env.SCREENSHOT });
  }
} finally {
  await browser.close();
}
