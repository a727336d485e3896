// Starts the system's Chromium, headless and with no traffic of its own.

import { execFileSync } from "node:child_process";
import puppeteer from "puppeteer-core";

export function launch() {
  const quiet = ["--disable-background-networking", "--disable-component-update", "--disable-sync"];
  return puppeteer.launch({
    executablePath: execFileSync("sh", ["-c", "command -v chromium"]).toString().trim(),
    args: [...quiet, "--disable-quic", ...(process.getuid?.() === 0 ? ["--no-sandbox"] : [])],
  });
}
