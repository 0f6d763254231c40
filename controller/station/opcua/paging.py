"""A session's browse results, in pages of the size that its client asked for."""

import secrets

from asyncua import ua

from controller.station.opcua.nodes import status_code

MAX_CONTINUATION_POINTS = 100


class Pages:
    def __init__(self) -> None:
        self._left: dict[bytes, tuple[list[ua.ReferenceDescription], int]] = {}

    def first(self, results: list[ua.BrowseResult], size: int) -> list[ua.BrowseResult]:
        """A size of 0 is no limit."""
        room = MAX_CONTINUATION_POINTS
        for i, result in enumerate(results):
            if 0 < size < len(result.References):
                room -= 1
                refusal = ua.BrowseResult(status_code("BadNoContinuationPoints"))
                results[i] = refusal if room < 0 else self._page(result.References, size)
        return results

    def next(self, point: bytes, release: bool) -> ua.BrowseResult:
        if (left := self._left.pop(point, None)) is None:
            return ua.BrowseResult(status_code("BadContinuationPointInvalid"))
        return ua.BrowseResult() if release else self._page(*left)

    def _page(self, references: list[ua.ReferenceDescription], size: int) -> ua.BrowseResult:
        point = None
        if len(references) > size:
            # The standard has the oldest make way, as clients often leave theirs unreleased.
            if len(self._left) >= MAX_CONTINUATION_POINTS:
                del self._left[next(iter(self._left))]
            point = secrets.token_bytes(16)
            self._left[point] = references[size:], size
        return ua.BrowseResult(ContinuationPoint=point, References=references[:size])
