import select
import socket
import threading
from contextlib import suppress


class Proxy:
    """Forwards TCP to a port on loopback. After `swallow`, the open connections stay up and pass nothing."""

    def __init__(self, target):
        self._target, self._server = target, socket.create_server(("127.0.0.1", 0))
        self.port, self.connections = self._server.getsockname()[1], 0
        self._peers, self._mute, self._closing = {}, set(), False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def swallow(self):
        self._mute = set(self._peers)

    def _run(self):
        while not self._closing:
            for ready in select.select([self._server, *self._peers], [], [], 0.05)[0]:
                if ready is self._server:
                    self._accept()
                elif ready in self._peers:
                    self._forward(ready)

    def _accept(self):
        near = self._server.accept()[0]
        self.connections += 1
        try:
            far = socket.create_connection(("127.0.0.1", self._target))
        except OSError:
            near.close()
            return
        self._peers |= {near: far, far: near}

    def _forward(self, end):
        with suppress(OSError):
            if data := end.recv(1 << 16):
                if end not in self._mute:
                    self._peers[end].sendall(data)
                return
        other = self._peers.pop(end)
        del self._peers[other]
        end.close()
        other.close()

    def close(self):
        self._closing = True
        self._thread.join()
        for end in (self._server, *self._peers):
            end.close()
