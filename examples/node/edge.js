// An edge's calls from Node: it puts a video, reconciles, watches, and decides on one stream.
//
//     cd examples/node && npm ci && node edge.js 127.0.0.1:7470
//
// `npm run generate` writes the types that the comments below name.

import { fileURLToPath } from "node:url";
import { promisify } from "node:util";

import * as grpc from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";

/** @import { ProtoGrpcType as Catalog } from "./generated/catalog.js" */
/** @import { ProtoGrpcType as Decision } from "./generated/decision.js" */
/** @import { ProtoGrpcType as Sync } from "./generated/sync.js" */
/** @import { DecideRequest } from "./generated/cuepoint/v1/DecideRequest.js" */
/** @import { DecideResponse__Output } from "./generated/cuepoint/v1/DecideResponse.js" */

const GOP_BYTES = 1_500_000;

const files = ["catalog", "decision", "sync"].map((name) => `cuepoint/v1/${name}.proto`);
const includeDirs = [fileURLToPath(new URL("../../proto", import.meta.url))];
// Generations and sequences stay below 2^53, so a number holds them.
const protos = loadSync(files, { includeDirs, longs: Number, enums: String, defaults: true, oneofs: true });
const loaded = /** @type {unknown} */ (grpc.loadPackageDefinition(protos));
const api = /** @type {Catalog & Decision & Sync} */ (loaded).cuepoint.v1;

const [address, credentials] = [process.argv[2] ?? "127.0.0.1:7470", grpc.credentials.createInsecure()];
const catalog = new api.CatalogService(address, credentials);
const sync = new api.SyncService(address, credentials);
const questions = new api.DecisionService(address, credentials).decide();
const answers = questions[Symbol.asyncIterator]();

/**
 * @param {DecideRequest} question
 * @returns {Promise<DecideResponse__Output>}
 */
async function ask(question) {
  questions.write(question);
  const { value } = await answers.next();
  if (value.error) throw new Error(value.error.message);
  return value;
}

const keys = Array.from({ length: 30 }, (_, gop) => ({ path: `/node/${gop}.m4s` }));
const gops = keys.map((key) => ({ key, durationS: 2, sizeBytes: GOP_BYTES }));
await promisify(catalog.putVideo.bind(catalog))({ video: { id: "node", renditions: [{ id: "720p", gops }] } });

// The disk has the first GOP already.
await new Promise((resolve, reject) => {
  const inventory = sync.reconcile((error, reply) => (error ? reject(error) : resolve(reply)));
  inventory.end({ objects: [{ object: { key: keys[0] }, sizeBytes: GOP_BYTES }], complete: true });
});
const watch = sync.watch({});
const { value: news } = await watch[Symbol.asyncIterator]().next();
console.log("watching, with", news.commands.length, "commands");

const object = { key: keys[1] };
const { admit } = await ask({ admit: { object, session: "ann" } });
console.log("a miss:", admit?.verdict);
await ask({ report: { events: [{ filled: { object, generation: admit?.generation, sizeBytes: GOP_BYTES } }] } });

const { serve } = await ask({ serve: { video: "node", positionS: 5, session: "bob" } });
console.log("a seek to 5 s:", serve?.mode, "from", serve?.startS, "s");

const { evict } = await ask({ evict: { video: "node" } });
const events = evict?.evictions.map((command) => ({ acknowledged: command.sequence }));
await ask({ report: { events } });
console.log("evicted", evict?.freedBytes, "bytes");

questions.end();
watch.on("error", () => {}).cancel();
