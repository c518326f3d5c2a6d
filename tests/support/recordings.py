"""Files as instruments write them. Times are seconds from `START`."""

from datetime import datetime, timezone

import numpy as np

START = 1_700_000_000


def moment(seconds):
    return datetime.fromtimestamp(START + seconds, timezone.utc)


def table(seconds, values, header="time,level\n"):
    return header + "".join(
        f"{moment(t):%Y-%m-%d %H:%M:%S},{value}\n" for t, value in zip(seconds, values, strict=True)
    )


def silixa(seconds, values, old=False, broken_at=None):
    """Points half a metre apart, from 12 m."""
    log, start = ("wellLog", "minDateTimeIndex") if old else ("log", "startDateTimeIndex")
    curves = "".join(
        f"<logCurveInfo><mnemonic>{name}</mnemonic></logCurveInfo>" for name in ("LAF", "ST", "AST", "TMP")
    )
    rows = "".join(f"<data>\n{12 + k / 2},1,2,{value}\n</data>\n" for k, value in enumerate(values))
    status = (
        f"<fibreStatusOk>0</fibreStatusOk><fibreBreakLocation>{broken_at}</fibreBreakLocation>" if broken_at else ""
    )
    return (
        f'<?xml version="1.0" encoding="utf-8"?>\n<{log}s xmlns="http://www.witsml.org/schemas/1series"><{log}>'
        f"<{start}>{moment(seconds):%Y-%m-%dT%H:%M:%S}.000Z</{start}>{curves}<logData>{rows}</logData>"
        f"<customData>{status}</customData></{log}></{log}s>\n"
    ).encode()


def ddf(seconds, values, fibre=1):
    """As an Oryx writes it, with the points of `silixa`."""
    header = (
        f"DTS Sentinel unit serial number:\t1\rdata status\tok\rforward channel\tchannel {fibre}\r"
        f"date\t{moment(seconds):%Y/%m/%d}\rtime\t{moment(seconds):%H:%M:%S}\r"
        "length (m)\ttemperature (°C)\tStokes\tanti-Stokes\r"
    )
    rows = "".join(f"{12 + k / 2:.3f}\t{value:.3f}\t1447.518\t1404.505\r\n" for k, value in enumerate(values))
    return (header + rows.replace(".", ",")).encode("cp1252")


def das_patch(first_frame, values):
    """At 1 kHz, with points 2 m apart from 10 m."""
    import dascore

    times = np.datetime64(START, "s") + (first_frame + np.arange(len(values))) * np.timedelta64(10**6, "ns")
    coords = {"time": times, "distance": 10 + 2.0 * np.arange(values.shape[1])}
    return dascore.Patch(data=values, coords=coords, dims=("time", "distance"))
