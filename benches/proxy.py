"""Proxies on loopback that count what passes through them, and make a server seem far away."""

import asyncio
import re
import threading
import time
from collections.abc import AsyncIterator, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TypeVar

LOOPBACK = "127.0.0.1"
READ_SIZE = 2**18


@dataclass
class Traffic:
    requests: int = 0
    downloaded: int = 0
    """In bytes, headers included."""


class Proxy:
    """Forwards HTTP unchanged, so signed requests stay valid. It adds delay, and does not limit bandwidth."""

    def __init__(self, server_port: int) -> None:
        self.server_port = server_port
        self.port = 0
        self.round_trip = 0.0
        self.traffic = Traffic()

    @property
    def url(self) -> str:
        return f"http://{LOOPBACK}:{self.port}"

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

    async def departure(self, length: int, is_upward: bool) -> float:
        """When a piece that has just come has set out in full."""
        return time.monotonic()

    async def forward(self, pieces: AsyncIterator[bytes], to: asyncio.StreamWriter, is_upward: bool) -> None:
        """Each piece is on its way for half a round trip. Reading goes on meanwhile, so delays do not add up."""
        in_flight: asyncio.Queue[tuple[float, bytes] | None] = asyncio.Queue()

        async def receive() -> None:
            try:
                with suppress(ConnectionError, asyncio.IncompleteReadError):
                    async for piece in pieces:
                        departure = await self.departure(len(piece), is_upward)
                        in_flight.put_nowait((departure + self.round_trip / 2, piece))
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
            upward = self.forward(self.requests(from_client), to_server, is_upward=True)
            downward = self.forward(self.replies(from_server), to_client, is_upward=False)
            await asyncio.gather(upward, downward)


@dataclass
class Direction:
    carried: int = 0
    """In bytes."""
    free_at: float = 0.0


class Link(Proxy):
    """Carries any protocol. All its connections share one rate in each direction."""

    PIECE = 2**15
    QUEUE = 0.05
    """How far ahead pieces are taken, in seconds, so that the link stays full when this process wakes late."""

    def __init__(self, server_port: int, bytes_a_second: float) -> None:
        super().__init__(server_port)
        self.bytes_a_second = bytes_a_second
        self.up, self.down = Direction(), Direction()

    async def requests(self, client: asyncio.StreamReader) -> AsyncIterator[bytes]:
        while piece := await client.read(self.PIECE):
            yield piece

    async def replies(self, server: asyncio.StreamReader) -> AsyncIterator[bytes]:
        while piece := await server.read(self.PIECE):
            yield piece

    async def departure(self, length: int, is_upward: bool) -> float:
        direction, now = self.up if is_upward else self.down, time.monotonic()
        direction.carried += length
        direction.free_at = departure = max(direction.free_at, now) + length / self.bytes_a_second
        if departure - now > self.QUEUE:
            await asyncio.sleep(departure - now - self.QUEUE)
        return departure


AnyProxy = TypeVar("AnyProxy", bound=Proxy)


@contextmanager
def listening(proxy: AnyProxy) -> Iterator[AnyProxy]:
    stop = threading.Event()
    with asyncio.Runner() as runner:
        listener = runner.run(asyncio.start_server(proxy.connect, LOOPBACK, 0, backlog=1024))
        proxy.port = listener.sockets[0].getsockname()[1]
        thread = threading.Thread(target=runner.run, args=[asyncio.to_thread(stop.wait)])
        thread.start()
        try:
            yield proxy
        finally:
            stop.set()
            thread.join()
            listener.close()
