import os
import select
import tty

import numpy as np


def lines(frames):
    return "".join(",".join(map(repr, np.atleast_1d(frame).tolist())) + "\n" for frame in frames).encode()


class Device:
    """A serial device that can be unplugged: a pty behind a link, like those in /dev/serial/by-id."""

    def __init__(self, path):
        self.path, self._ends = path, ()

    def plug(self):
        self._ends = master, slave = os.openpty()
        tty.setraw(slave)
        os.set_blocking(master, False)
        self.name = os.ttyname(slave)
        self.path.symlink_to(self.name)
        return self

    def unplug(self):
        self.path.unlink(missing_ok=True)
        for end in self._ends:
            os.close(end)
        self._ends = ()

    def write(self, data):
        data = memoryview(data)
        while data:
            assert select.select([], [self._ends[0]], [], 60)[1], "nothing reads the port"
            data = data[self.write_once(data) :]

    def write_once(self, data):
        return os.write(self._ends[0], data)

    def masters(self):
        return self._ends[:1]

    def send(self, frames):
        self.write(lines(frames))

    def open_in(self, pid):
        """Whether that process has the port open."""
        try:
            return any(os.readlink(entry.path) == self.name for entry in os.scandir(f"/proc/{pid}/fd"))
        except OSError:
            return False
