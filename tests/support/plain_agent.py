"""An averaging agent that follows docs/protocol.md and shares no code with fairmesh.

It uses blocking sockets, the reference msgpack library and plain dicts, as a port might.
"""

import hmac
import os
import struct
import zlib

import msgpack
from scipy.optimize import linprog

EVEN = 2**38


def pack(code, values):
    return struct.pack(f"<{len(values)}{code}", *values)


def unpack(code, data):
    return list(struct.unpack(f"<{len(data) // 8}{code}", data))


class Wire:
    def __init__(self, socket):
        self.socket, self.file = socket, socket.makefile("rb")

    def send(self, *message):
        body = msgpack.packb(message)
        self.socket.sendall(struct.pack(">I", len(body)) + body)

    def receive(self):
        (length,) = struct.unpack(">I", self.file.read(4))
        message = msgpack.unpackb(self.file.read(length))
        return self.receive() if message[0] == "heartbeat" else message

    def call(self, run, secret, me, peer):
        _, version, theirs = self.receive()
        ours = os.urandom(16)

        def proof(role):
            text = (
                f"fairmesh {version} {role} {run.hex()} {me} {peer} {theirs.hex()} {ours.hex()} 0"
            )
            return hmac.digest(secret, text.encode(), "sha256")

        self.send("hello", 3, run, me, peer, ours, 0, proof("hello"))
        assert self.receive() == ["welcome", 0, proof("welcome")]

    def leave(self):
        self.send("goodbye")
        assert self.receive() == ["goodbye"]
        self.file.close()
        self.socket.close()


class PlainAgent:
    """`edges` maps each of the agent's edge ids to its coefficient and its sorted members."""

    def __init__(self, me, edges, wires):
        self.me, self.edges, self.wires, self.round = me, edges, wires, 0
        self.resources = {edge // 2: edges[edge] for edge in sorted(edges) if edge % 2 == 0}

    def run(self, radius):
        value = self.settle(self.average(radius))
        for wire in self.wires.values():
            wire.leave()
        return value

    def exchange(self, payload_for):
        self.round += 1
        for peer, wire in self.wires.items():
            payload = payload_for(peer)
            wire.send("round", self.round, payload, zlib.crc32(msgpack.packb(payload), self.round))
        heard = {peer: self.wires[peer].receive() for peer in sorted(self.wires)}
        assert all(message[:2] == ["round", self.round] for message in heard.values())
        return {peer: message[2] for peer, message in heard.items()}

    def shared_with(self, peer):
        return [i for i, (_, members) in self.resources.items() if peer in members]

    def gather(self, radius):
        records = {self.me: {e: (len(members), a) for e, (a, members) in self.edges.items()}}
        source = {self.me: (0, None)}
        for hop in range(1, radius + 1):
            new = [v for v in sorted(records) if source[v][0] == hop - 1]
            entries = [(v, e, *records[v][e]) for v in new for e in sorted(records[v])]
            layer = [pack(code, [entry[n] for entry in entries]) for n, code in enumerate("qqqd")]
            for peer, heard in self.exchange(lambda _, layer=layer: layer).items():
                for v, edge, size, a in zip(*map(unpack, "qqqd", heard), strict=True):
                    if source.setdefault(v, (hop, peer)) == (hop, peer):
                        records.setdefault(v, {})[edge] = (size, a)
        return records, source

    def solve(self, records):
        ball, rows, limits = sorted(records), [], []
        for edge in {edge for record in records.values() for edge in record}:
            inside = {v: records[v][edge] for v in ball if edge in records[v]}
            row = [inside.get(v, (0, 0))[1] for v in ball]
            if edge % 2 == 0 or len(inside) == next(iter(inside.values()))[0]:
                rows.append([-c for c in row] + [1] if edge % 2 else [*row, 0])
                limits.append(1 - edge % 2)
        x = linprog([0] * len(ball) + [-1], rows, limits).x if 0 in limits else [0] * len(ball)
        return {v: max(float(value), 0) for v, value in zip(ball, x, strict=False)}

    def average(self, radius):
        records, source = self.gather(radius)
        ball, sums = sorted(records), self.solve(records)
        smallest = dict.fromkeys(self.resources, len(ball))
        union = {i: set(ball) for i in self.resources}
        for hop in range(radius, 0, -1):

            def payload(peer, hop=hop):
                owners = [v for v in ball if source[v] == (hop, peer)]
                count = len(self.shared_with(peer)) if hop == radius else 0
                starts = [n * len(ball) for n in range(count + 1)]
                reach = [
                    pack("q", [len(ball)] * count),
                    [pack("q", starts), pack("q", ball * count)],
                ]
                return [pack("q", owners), pack("d", [sums[v] for v in owners]), reach]

            for peer, (owners, values, (sizes, (starts, ids))) in self.exchange(payload).items():
                for v, value in zip(unpack("q", owners), unpack("d", values), strict=True):
                    sums[v] += value
                starts, ids = unpack("q", starts), unpack("q", ids)
                for n, size in enumerate(unpack("q", sizes)):
                    i = self.shared_with(peer)[n]
                    smallest[i] = min(smallest[i], size)
                    union[i].update(ids[starts[n] : starts[n + 1]])
        return min(smallest[i] / len(union[i]) for i in union) * sums[self.me] / len(ball)

    def settle(self, proposal):
        even = {i: 1 / (a * len(members)) for i, (a, members) in self.resources.items()}
        need = {i: {self.me: int(proposal / even[i] * EVEN)} for i in even}
        held = dict.fromkeys(even, EVEN)

        def needs(peer):
            ours = [(EVEN, *divmod(need[i][self.me], EVEN)) for i in self.shared_with(peer)]
            return [pack("q", [entry[n] for entry in ours]) for n in range(3)]

        for peer, lines in self.exchange(needs).items():
            columns = (unpack("q", line) for line in lines)
            for i, _, shares, units in zip(self.shared_with(peer), *columns, strict=True):
                need[i][peer] = shares * EVEN + units

        granted = {}
        for i, needs_here in need.items():
            spare = {block: EVEN - units for block, units in sorted(needs_here.items())}
            for giver in spare:
                for taker in spare:
                    if (amount := min(spare[giver], -spare[taker])) > 0:
                        spare[giver] -= amount
                        spare[taker] += amount
                        if giver == self.me:
                            held[i] -= amount
                            granted[i, taker] = amount

        def grants(peer):
            return pack("q", [granted.get((i, peer), 0) for i in self.shared_with(peer)])

        for peer, totals in self.exchange(grants).items():
            for i, total in zip(self.shared_with(peer), unpack("q", totals), strict=True):
                held[i] += total
        short = [even[i] * held[i] / EVEN for i in even if held[i] < need[i][self.me]]
        return min([proposal, *short])
