// Runs npm's http-cache-tests through an edge: cache-suite.mjs ORIGIN_ADDRESS EDGE_ADDRESS.
// Prints the result of each required test as JSON.
//
// The suite's own server listens on every address, so its handlers are served from here instead.

import { once } from "node:events";
import { createServer } from "node:http";
import { getResults, runTests } from "http-cache-tests/client/runner.mjs";
import config from "http-cache-tests/server/handle-config.mjs";
import state from "http-cache-tests/server/handle-state.mjs";
import test from "http-cache-tests/server/handle-test.mjs";
import suites from "http-cache-tests/tests/index.mjs";
import surrogateSuite from "http-cache-tests/tests/surrogate-control.mjs";
import fetch from "node-fetch";

const [origin, edge] = process.argv.slice(2).map((address) => new URL(`http://${address}`));
const handlers = new Map(Object.entries({ config, state, test }));
const server = createServer((request, response) => {
  const [, name, ...rest] = new URL(request.url, origin).pathname.split("/");
  const handler = handlers.get(name);
  if (handler) handler(rest, request, response);
  else response.writeHead(404).end();
});
await once(server.listen(origin.port, origin.hostname), "listening");

// The handlers print warnings, and standard output is for the results.
const print = console.log;
console.log = console.error;
const all = [...suites, surrogateSuite];
await runTests(all, fetch, false, edge.origin);

const isRequired = ({ kind }) => (kind ?? "required") === "required";
const required = new Set(all.flatMap(({ tests }) => tests.filter(isRequired).map(({ id }) => id)));
const results = Object.entries(getResults()).filter(([id]) => required.has(id));
print(JSON.stringify(Object.fromEntries(results)));
server.closeAllConnections();
server.close();
