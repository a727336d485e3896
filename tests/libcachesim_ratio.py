"""Runs libCacheSim on a workload: WORKLOAD_DIR POLICY CAPACITY_SHARE.

It prints the requests, the origin byte ratio, and the CPU-seconds of the simulation alone.
It turns plays into requests by itself, so it checks that step of the replay as well.
"""

import bisect
import csv
import struct
import sys
import tempfile
from collections import defaultdict
from pathlib import Path
from time import process_time

import libcachesim


def rows(path):
    with path.open(newline="") as file:
        yield from csv.DictReader(file)


def micros(text):
    return round(float(text) * 1e6)


def requests(folder):
    """Returns (time, row, object, size) for every request, and the catalogue's bytes."""
    starts, gops, count = defaultdict(lambda: [0]), defaultdict(list), 0
    for row in rows(folder / "catalog.csv"):
        for _ in range(int(row["gops"])):
            count += 1
            starts[row["video"]].append(starts[row["video"]][-1] + micros(row["duration_s"]))
            gops[row["video"]].append((count, int(row["bytes"])))

    found = []
    for number, row in enumerate(rows(folder / "plays.csv")):
        begins, start = starts[row["video"]][:-1], micros(row["start_s"])
        first = bisect.bisect_right(begins, start) - 1
        end = max(first + 1, bisect.bisect_left(begins, start + micros(row["watched_s"])))
        offset = micros(row["time_s"]) - begins[first]
        found += [(offset + begins[g], number, *gops[row["video"]][g]) for g in range(first, end)]
    return sorted(found), sum(size for video in gops.values() for _, size in video)


def main(folder, policy, share):
    trace, catalog_bytes = requests(Path(folder))
    record = struct.Struct("<IQIq")
    with tempfile.NamedTemporaryFile(suffix=".oracleGeneral") as file:
        file.writelines(record.pack(time // 10**6, gop, size, -1) for time, _, gop, size in trace)
        file.flush()
        reader = libcachesim.TraceReader(file.name, libcachesim.TraceType.ORACLE_GENERAL_TRACE)
        cache = getattr(libcachesim, policy)(int(catalog_bytes * float(share)))
        began = process_time()
        _, byte_miss_ratio = cache.process_trace(reader)
        print(len(trace), byte_miss_ratio, process_time() - began)


if __name__ == "__main__":
    main(*sys.argv[1:])
