import re
import sys

import grpc
from support import BINARY, ROOT, eventually, free_addresses, run


def test_node_example(server):
    assert run("node", ROOT / "examples/node/edge.js", server).splitlines() == [
        "watching, with 0 commands",
        "a miss: VERDICT_STORE",
        "a seek to 5 s: SERVE_MODE_EARLY_START from 0 s",
        "evicted 3000000 bytes",
    ]


def test_python_example_and_the_streams_that_it_leaves_out(server, monkeypatch):
    assert run(sys.executable, ROOT / "examples/python/edge.py", server).splitlines() == [
        "ann ['stored', 'stored', 'stored']",
        "bob ['hit', 'hit', 'hit']",
        "a seek to 25 s: SERVE_MODE_EARLY_START from 22 s",
    ]
    monkeypatch.syspath_prepend(ROOT / "examples/python")
    from cuepoint.v1 import decision_pb2, decision_pb2_grpc, sync_pb2, sync_pb2_grpc

    with grpc.insecure_channel(server) as channel:
        sync = sync_pb2_grpc.SyncServiceStub(channel)
        assert sync.Reconcile(iter([sync_pb2.ReconcileRequest(complete=True)])).forgotten == 3
        assert next(sync.Watch(sync_pb2.WatchRequest())).ledger.epoch > 0
        miss = decision_pb2.DecideRequest(admit={"object": {"key": {"path": "/a"}}})
        (answer,) = decision_pb2_grpc.DecisionServiceStub(channel).Decide(iter([miss]))
        assert answer.admit.verdict == decision_pb2.VERDICT_STORE


def test_grpcurl_lines_of_the_manual_work_against_the_demo(spawn):
    address, metrics = free_addresses(2)
    spawn(BINARY, "demo", "--listen", address, "--metrics-listen", metrics)
    for page in ["README.md", "docs/api.md"]:
        text = (ROOT / page).read_text().replace("\\\n", "")
        lines = re.findall("^grpcurl .*", text, re.MULTILINE)
        assert lines
        for line in lines:
            line = line.replace("127.0.0.1:7470", address)
            assert eventually(lambda line=line: run("sh", "-c", line))
