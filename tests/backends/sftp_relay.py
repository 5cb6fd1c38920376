"""Stands in for ssh: runs OpenSSH's sftp-server, and changes what passes as the words in $FAULTS say.

plain            the server has no extensions
overwrites       its rename replaces a file
short            it sends at most 1000 bytes at a time
bad-close        it fails to close the files that it wrote
corrupts         it stores other bytes than it is given
loses            it stores only the first write of a file
version          it speaks version 6
oversized        after its greeting it announces 4 GiB
drop=TYPE:N      the connection ends at the Nth request of that type
stall=TYPE:N     from then on nothing moves, and the file `stalled` appears

Each request's type is added to the file `requests`.
"""

import os
import struct
import subprocess
import sys
import threading
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import IO

VERSION, CLOSE, READ, WRITE, RENAME, STATUS, EXTENDED = 2, 4, 5, 6, 18, 101, 200
FAULTS = dict(word.partition("=")[::2] for word in os.environ.get("FAULTS", "").split())
failing: set[bytes] = set()
"""The ids of the requests that are to fail."""


def packets(stream: IO[bytes]) -> Iterator[bytes]:
    while head := stream.read(4):
        yield stream.read(int.from_bytes(head))


def string(text: bytes) -> bytes:
    return len(text).to_bytes(4) + text


def send(stream: IO[bytes], data: bytes) -> None:
    stream.write(data)
    stream.flush()


def changed(request: bytes, written: set[bytes]) -> bytes:
    kind, number, handle = request[0], request[1:5], request[5:13]
    if kind == WRITE:
        written.add(handle)
        if "corrupts" in FAULTS:
            return request[:-1] + bytes([request[-1] ^ 1])
        if "loses" in FAULTS and any(request[13:21]):
            return request[:21] + string(b"")
    elif kind == CLOSE and handle in written:
        written.remove(handle)
        if "bad-close" in FAULTS:
            failing.add(number)
    elif kind == READ and "short" in FAULTS:
        return request[:-4] + min(int.from_bytes(request[-4:]), 1000).to_bytes(4)
    elif kind == RENAME and "overwrites" in FAULTS:
        return bytes([EXTENDED]) + number + string(b"posix-rename@openssh.com") + request[5:]
    return request


def relay_requests(server: IO[bytes]) -> None:
    seen: Counter[int] = Counter()
    written: set[bytes] = set()
    with open("requests", "a", buffering=1) as log:
        for request in packets(sys.stdin.buffer):
            print(request[0], file=log)
            seen[request[0]] += 1
            place = f"{request[0]}:{seen[request[0]]}"
            if FAULTS.get("drop") == place:
                break
            if FAULTS.get("stall") == place:
                Path("stalled").touch()
                parent = os.getppid()
                while os.getppid() == parent:
                    threading.Event().wait(0.1)
                break
            send(server, string(changed(request, written)))
    server.close()


def relay_replies(server: IO[bytes]) -> None:
    for reply in packets(server):
        if reply[0] == VERSION:
            reply = reply[:5] if "plain" in FAULTS else reply
            reply = struct.pack(">BI", VERSION, 6) if "version" in FAULTS else reply
        elif "oversized" in FAULTS:
            send(sys.stdout.buffer, b"\xff" * 4)
        elif reply[1:5] in failing:
            reply = bytes([STATUS]) + reply[1:5] + (4).to_bytes(4) + string(b"upload \x1b[1mrejected") + string(b"")
        send(sys.stdout.buffer, string(reply))


with subprocess.Popen(["/usr/lib/openssh/sftp-server"], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
    assert process.stdin and process.stdout
    threading.Thread(target=relay_requests, args=[process.stdin], daemon=True).start()
    try:
        relay_replies(process.stdout)
    finally:
        os._exit(0)
