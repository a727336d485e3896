"""A plain edge in a page: it asks on a miss, reports what it did, and fails open.

Generate the stubs beside this file, then run it against `cuepoint serve`:

    pip install grpcio-tools
    python -m grpc_tools.protoc -I proto proto/cuepoint/v1/*.proto \\
        --python_out=examples/python --pyi_out=examples/python --grpc_python_out=examples/python
    python examples/python/edge.py 127.0.0.1:7470
"""

import sys
from collections.abc import Iterable

import grpc
from cuepoint.v1 import catalog_pb2, catalog_pb2_grpc, common_pb2, decision_pb2_grpc
from cuepoint.v1 import decision_pb2 as pb

DEADLINE_S = 0.25
GOP_BYTES = 1_500_000


def named(path: str) -> common_pb2.ObjectRef:
    return common_pb2.ObjectRef(key=common_pb2.Key(path=path))


class Edge:
    def __init__(self, channel: grpc.Channel) -> None:
        self.service = decision_pb2_grpc.DecisionServiceStub(channel)
        self.generations: dict[str, int] = {}  # Stands in for the disk.
        self.events: list[pb.Event] = []

    def request(self, path: str, session: str) -> str:
        if path in self.generations:
            self.events.append(pb.Event(hit=pb.Hit(object=named(path), session=session)))
            return "hit"
        try:
            question = pb.AdmitRequest(object=named(path), session=session)
            answer = self.service.Admit(question, timeout=DEADLINE_S)
        except grpc.RpcError:
            return "undecided"  # The viewer is served from the origin all the same.
        self.evict(answer.evictions)
        if answer.verdict != pb.VERDICT_STORE:
            return "passed"
        self.generations[path] = answer.generation
        filled = pb.Filled(object=named(path), generation=answer.generation, size_bytes=GOP_BYTES)
        self.events.append(pb.Event(filled=filled))
        return "stored"

    def evict(self, commands: Iterable[common_pb2.Command]) -> None:
        for command in commands:
            # A copy with a higher generation was admitted after this order was given.
            if self.generations.get(command.key.path, 0) < command.sequence:
                self.generations.pop(command.key.path, None)
            self.events.append(pb.Event(acknowledged=command.sequence))

    def report(self) -> None:
        answer = self.service.Report(pb.ReportRequest(events=self.events), timeout=5)
        self.events.clear()
        self.evict(answer.evictions)


def main(address: str) -> None:
    channel = grpc.insecure_channel(address)
    paths = [f"/intro/{index}.m4s" for index in range(30)]
    gops = [
        catalog_pb2.Gop(key=common_pb2.Key(path=path), duration_s=2, size_bytes=GOP_BYTES)
        for path in paths
    ]
    video = catalog_pb2.Video(id="intro", renditions=[catalog_pb2.Rendition(id="720p", gops=gops)])
    catalog = catalog_pb2_grpc.CatalogServiceStub(channel)
    catalog.PutVideo(catalog_pb2.PutVideoRequest(video=video), timeout=5)

    edge = Edge(channel)
    for session in ("ann", "bob"):
        print(session, [edge.request(path, session) for path in paths[10:13]])
        edge.report()

    start = edge.service.Serve(pb.ServeRequest(video="intro", position_s=25), timeout=DEADLINE_S)
    print(f"a seek to 25 s: {pb.ServeMode.Name(start.mode)} from {start.start_s:g} s")


if __name__ == "__main__":
    main(sys.argv[1] if len(sys.argv) > 1 else "127.0.0.1:7470")
