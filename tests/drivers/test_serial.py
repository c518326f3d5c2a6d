import errno
import threading

import pytest
import serial

from tailwatch.drivers import Channels, SourceError
from tailwatch.drivers.streams import SerialDriver, SerialOptions


def driver(path):
    return SerialDriver(SerialOptions(port=str(path)), Channels(2, rate_hz=10))


def test_reads_what_waits_as_one_block_and_counts_a_line_cut_by_unplugging(device):
    source = driver(device.path)
    blocks = source.blocks(threading.Event())
    assert next(blocks) is None
    device.write(b"9,9\n1,2\n3,4\n5,")
    block = next(filter(None, blocks))
    assert block.values.tolist() == [[1, 2], [3, 4]]
    assert 0 < block.times[1] - block.times[0] <= 100_000_000
    device.unplug()
    with pytest.raises(SourceError, match="disconnected"):
        list(blocks)
    assert source.rejects.counts == {"partial": 2}


def test_missing_busy_and_forbidden_have_their_own_messages(device, tmp_path, monkeypatch):
    def failure(path):
        with pytest.raises(SourceError) as caught:
            next(driver(path).blocks(threading.Event()))
        return str(caught.value)

    assert "is missing; plug" in failure(tmp_path / "absent")
    holder = driver(device.path).blocks(threading.Event())
    next(holder)
    assert "is busy; stop" in failure(device.path)
    holder.close()
    assert next(driver(device.path).blocks(threading.Event())) is None

    def forbid(self):  # permissions do not bind root, who may be running this
        raise serial.SerialException(errno.EACCES, "could not open port")

    monkeypatch.setattr(serial.Serial, "open", forbid)
    assert "no permission" in failure(device.path)


def test_warns_of_a_name_that_can_change():
    assert "by-id" in driver("/dev/ttyUSB0").warnings()[0]
    assert not driver("/dev/serial/by-id/usb-x").warnings()
