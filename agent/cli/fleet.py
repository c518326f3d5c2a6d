"""What `watch` can tell of gateways from their status and from the numbers of their events."""

_MOST_GAPS = 1000  # remembered for each gateway
_NAMED = 10


def _numbers(gap: range) -> str:
    return f"event {gap[0]}" if len(gap) == 1 else f"events {gap[0]}-{gap[-1]}"


class Fleet:
    """Methods return a remark, which may be empty."""

    def __init__(self) -> None:
        self._status: dict[str, str] = {}
        self._numbered: dict[str, tuple[int, int]] = {}  # the first and the highest seq
        self._gaps: dict[str, list[range]] = {}
        self._missing = self._duplicates = 0

    def status(self, agent: str, status: str) -> str:
        """An empty one means that the gateway has been struck off the broker."""
        before = self._status.pop(agent, "")
        if status:
            self._status[agent] = status
        if not status or status == before:
            return ""
        return (
            f"warning: {agent} is offline, so nothing is heard of its site"
            if status == "offline"
            else f"{agent} is {status}"
        )

    def arrived(self, agent: str, seq: int, seen: bool) -> str:
        """An event has come. One that was `seen` may have been so among the standing alarms."""
        first, highest = self._numbered.setdefault(agent, (seq, seq - 1))
        gaps = self._gaps.setdefault(agent, [])
        if seq > highest:
            self._numbered[agent] = first, seq
            if not (gap := range(highest + 1, seq)):
                return ""
            gaps[:], self._missing = [*gaps[-_MOST_GAPS:], gap], self._missing + len(gap)
            return f"warning: {agent}: a gap in seq; {_numbers(gap)} did not come"
        for number, gap in enumerate(gaps):
            if seq in gap:
                gaps[number : number + 1] = filter(None, (range(gap.start, seq), range(seq + 1, gap.stop)))
                self._missing -= 1
                return f"{agent}: event {seq} has come late"
        if seen:
            self._duplicates += 1
        elif seq >= first or seq == 1:
            self._numbered[agent], gaps[:] = (seq, seq), []
            why = "its state was lost, or two gateways share the id"
            return f"warning: {agent}: seq went back from {highest} to {seq}; {why}"
        return ""

    def summary(self) -> str:
        """Of the whole time."""
        offline = sorted(agent for agent, status in self._status.items() if status == "offline")
        names = f" ({', '.join(offline[:_NAMED])}{', ...' * (len(offline) > _NAMED)})" * bool(offline)
        return (
            f"gateways online: {len(self._status) - len(offline)}, offline: {len(offline)}{names}; "
            f"events missing: {self._missing:,}, duplicates dropped: {self._duplicates:,}"
        )
