"""The clock of a stream of events, from the time tags between them."""

import numpy as np

_MS = 1000
# A pause between tags is one that is this many times as long as the usual step.
_PAUSE = 20


def stretch_times(tags: np.ndarray, claimed: float, notices: list[str]) -> tuple[np.ndarray, float]:
    """Return the time in s of the events before the first tag and after each, and when they end.

    `tags` are in ms, in the order of the stream. `claimed` is the header's duration, or 0.
    """
    tags = tags.astype(np.int64)
    forward = np.diff(tags)
    usual = int(np.median(forward[forward > 0])) if (forward > 0).any() else 1
    tags = _ascending(tags, usual, notices)
    if tags[0] > max(claimed * _MS, usual) and claimed:
        notices.append(
            f"The time tags begin at {tags[0] / _MS:g} s, after the scan's {claimed:g} s. They "
            "are counted from the first one."
        )
        tags = tags - tags[0]
    steps = np.diff(tags)
    if len(pauses := np.flatnonzero(steps > _PAUSE * usual)):
        notices.append(
            f"The time tags skip {steps[pauses].sum() / _MS:g} s in all, first at "
            f"{tags[pauses[0]] / _MS:g} s. If events were lost, those frames are too low."
        )
    return np.r_[max(tags[0] - usual, 0), tags] / _MS, (int(tags[-1]) + usual) / _MS


def _ascending(tags: np.ndarray, usual: int, notices: list[str]) -> np.ndarray:
    """Mend a clock that runs backwards. The stream itself is in the order of arrival."""
    back = np.flatnonzero(np.diff(tags) < 0)
    if not len(back):
        return tags
    notices.append(
        f"The time tags run backwards {len(back):,} times, first from {tags[back[0]] / _MS:g} to "
        f"{tags[back[0] + 1] / _MS:g} s. All events are kept in the file's order: a single wrong "
        "tag is passed over, and a clock that was reset is taken to run on. Check the frames."
    )
    before, after = tags[:-2], tags[2:]
    is_stray = (before <= after) & ((tags[1:-1] < before) | (tags[1:-1] > after))
    # The neighbour of a stray tag can look stray too, but its own neighbours are far apart.
    is_stray &= after - before <= _PAUSE * usual
    steps = np.diff(np.r_[tags[0], np.where(is_stray, (before + after) // 2, tags[1:-1]), tags[-1]])
    return tags[0] + np.r_[0, np.where(steps < 0, usual, steps).cumsum()]
