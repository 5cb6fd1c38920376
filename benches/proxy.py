"""An HTTP proxy on loopback that counts what passes through it, and can make its server seem far away."""

import asyncio
import re
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass

LOOPBACK = "127.0.0.1"
READ_SIZE = 2**18


@dataclass
class Traffic:
    requests: int = 0
    downloaded: int = 0
    """In bytes, headers included."""


class Proxy:
    """Forwards bytes unchanged, so signed requests stay valid. It adds delay, and does not limit bandwidth."""

    def __init__(self, server_port: int) -> None:
        self.server_port = server_port
        self.url = ""
        self.round_trip = 0.0
        self.traffic = Traffic()

    async def requests(self, client: asyncio.StreamReader) -> AsyncIterator[bytes]:
        while True:
            head = await client.readuntil(b"\r\n\r\n")
            if re.search(rb"(?im)^transfer-encoding:", head):
                raise ValueError("the proxy cannot find the end of a request that has no Content-Length")
            self.traffic.requests += 1
            yield head
            length = re.search(rb"(?im)^content-length: *(\d+)", head)
            remaining = int(length[1]) if length else 0
            while remaining:
                piece = await client.readexactly(min(remaining, READ_SIZE))
                remaining -= len(piece)
                yield piece

    async def replies(self, server: asyncio.StreamReader) -> AsyncIterator[bytes]:
        while piece := await server.read(READ_SIZE):
            self.traffic.downloaded += len(piece)
            yield piece

    async def forward(self, pieces: AsyncIterator[bytes], to: asyncio.StreamWriter) -> None:
        """Each piece leaves half a round trip after it came. Reading goes on meanwhile, so delays do not add up."""
        in_flight: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue()

        async def receive() -> None:
            try:
                with suppress(ConnectionError, asyncio.IncompleteReadError):
                    async for piece in pieces:
                        in_flight.put_nowait((time.monotonic() + self.round_trip / 2, piece))
            finally:
                in_flight.put_nowait(None)

        async def deliver() -> None:
            with suppress(ConnectionError):
                while arrival := await in_flight.get():
                    due, piece = arrival
                    await asyncio.sleep(due - time.monotonic())
                    to.write(piece)
                    await to.drain()
            to.close()

        await asyncio.gather(receive(), deliver())

    async def connect(self, from_client: asyncio.StreamReader, to_client: asyncio.StreamWriter) -> None:
        # Connections that are still open when the proxy stops are cancelled.
        with suppress(asyncio.CancelledError):
            # TCP's handshake costs a round trip.
            await asyncio.sleep(self.round_trip)
            from_server, to_server = await asyncio.open_connection(LOOPBACK, self.server_port)
            upward = self.forward(self.requests(from_client), to_server)
            downward = self.forward(self.replies(from_server), to_client)
            await asyncio.gather(upward, downward)


@contextmanager
def proxy_to(server_port: int) -> Iterator[Proxy]:
    proxy = Proxy(server_port)
    stop = threading.Event()
    with asyncio.Runner() as runner:
        listener = runner.run(asyncio.start_server(proxy.connect, LOOPBACK, 0, backlog=1024))
        proxy.url = f"http://{LOOPBACK}:{listener.sockets[0].getsockname()[1]}"
        thread = threading.Thread(target=runner.run, args=[asyncio.to_thread(stop.wait)])
        thread.start()
        try:
            yield proxy
        finally:
            stop.set()
            thread.join()
            listener.close()
