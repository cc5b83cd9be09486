"""Tune a baseline without trying its whole grid."""

from collections.abc import Callable, Iterable, Iterator, Sequence


def _neighbours(point: tuple, ladders: Sequence[Sequence]) -> Iterator[tuple]:
    for axis, ladder in enumerate(ladders):
        rung = ladder.index(point[axis])
        for value in ladder[max(rung - 1, 0) : rung + 2]:
            yield (*point[:axis], value, *point[axis + 1 :])


def climb(
    score: Callable[..., float], ladders: Sequence[Sequence], starts: Iterable[tuple]
) -> dict[tuple, float]:
    """The score of each point tried, from `starts` until no neighbour beats the best.

    A point has one value from each ladder, and a neighbour differs by one rung of one ladder.
    """
    scores = {point: score(*point) for point in starts}
    while True:
        around = _neighbours(max(scores, key=scores.__getitem__), ladders)
        point = next((point for point in around if point not in scores), None)
        if point is None:
            return scores
        scores[point] = score(*point)
