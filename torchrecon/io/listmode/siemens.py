"""Siemens' 32-bit list mode (PETLINK): a stream of bin addresses and tags.

The top bits of a word say what it is: `01` a prompt, `00` a delayed, `100` a time in ms. The other
tags, of singles, the gantry and gating, are passed over.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from torchrecon.errors import InputError
from torchrecon.geometry import SinogramLayout, named_scanner
from torchrecon.io.interfile.acquisition import acquisition_fields
from torchrecon.io.interfile.header import Header
from torchrecon.io.interfile.siemens_files import SiemensFile, open_siemens, siemens_kind
from torchrecon.io.interfile.siemens_layout import siemens_layout, stored_time_bins
from torchrecon.io.limits import check_memory
from torchrecon.io.listmode.addresses import AddressBook
from torchrecon.io.listmode.time_tags import stretch_times
from torchrecon.progress import tracked

_WORDS_AT_ONCE = 2**20
_PROMPT, _TIME_TAG, _OTHER_TAG = 0b01 << 30, 0b100 << 29, 0b101 << 29
# With more addresses outside the scanner than this share, the header is not that of the data.
_MOST_STRANGERS = 0.01
_TIMES = {"events": "event_time", "delayed": "delayed_time"}


def is_siemens_list(path: Path) -> bool:
    """Tell whether a file is the header, the data or the DICOM wrapping of Siemens list mode."""
    return siemens_kind(path) == "list mode"


def read_siemens_list(path: Path, overrides: dict[str, Any]) -> dict[str, Any]:
    """Return the fields of a `Study`."""
    source = open_siemens(path)
    header = source.header
    if (bits := header.count("LM event and tag words format (bits)", 32)) != 32:
        raise InputError(
            f"This is {bits}-bit list mode, and only 32-bit words can be read. Convert it to 32 "
            "bits, or to an uncompressed sinogram, with Siemens' own tools."
        )
    layout = siemens_layout(
        header, header.count("number of projections"), header.count("number of views")
    )
    fields = _scanner_fields(layout) | acquisition_fields(header)
    stream = _Stream(source, layout)
    stream.survey()
    times, frame = _clock(header, stream)
    return fields | frame | stream.decode(times) | {"notices": header.notices}


@dataclass
class _Stream:
    """The words of a file, read twice: to count them, and to decode them into arrays of that size.

    Attributes:
        ranges: The least word of each list, and the one after its last.
        sizes: The number of words in each range.
        tags: The time tags, in ms.
    """

    source: SiemensFile
    layout: SinogramLayout
    ranges: dict[str, tuple[int, int]] = field(init=False)
    sizes: dict[str, int] = field(init=False)
    tags: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self._bins, addresses = math.prod(self.layout.shape[-3:]), math.prod(self.layout.shape)
        if addresses > _PROMPT:
            raise InputError(
                f"The header describes {addresses:,} bins, more than a 32-bit word can address. "
                "Check '%axial compression' and '%number of views'."
            )
        # Delayeds have no time of flight, and may be kept in a time bin after the prompts'.
        delayed = min(addresses + self._bins * bool(self.layout.tof_bins), _PROMPT)
        self.ranges = {"events": (_PROMPT, _PROMPT + addresses), "delayed": (0, delayed)}

    def survey(self) -> None:
        """Count the events, collect the time tags, and tell of words that cannot be used."""
        self.sizes, tags, coincidences, zeros = dict.fromkeys(self.ranges, 0), [], 0, 0
        for words in self._chunks("Counting events"):
            for name, limits in self.ranges.items():
                self.sizes[name] += int(np.count_nonzero(_within(words, *limits)))
            tags.append(words[_within(words, _TIME_TAG, _OTHER_TAG)] - _TIME_TAG)
            coincidences += int(np.count_nonzero(words < _TIME_TAG))
            zeros += len(words) - int(np.count_nonzero(words))
        self._note_strangers(coincidences - sum(self.sizes.values()), coincidences)
        if zeros > 10 + 100 * (self.sizes["delayed"] - zeros) / self._bins:
            self.source.header.notices.append(
                f"{zeros:,} words are zero, as in an unfinished copy. They are not taken as events."
            )
            self.ranges["delayed"] = 1, self.ranges["delayed"][1]
            self.sizes["delayed"] -= zeros
        if not self.sizes["events"]:
            raise InputError(f"{self.source.data.name} holds no prompts. Copy or export it again.")
        self.tags = np.concatenate(tags)

    def decode(self, times: np.ndarray | None) -> dict[str, np.ndarray]:
        """Return the lists. `times` has the time before the first tag, and after each."""
        book, arrays = self._address_book(), self._allocate(timed=times is not None)
        tof = self.layout.tof_centres.numpy()[np.argsort(stored_time_bins(self.layout))]
        filled, passed = dict.fromkeys(self.ranges, 0), 0
        for words in self._chunks("Decoding events"):
            stretch = _within(words, _TIME_TAG, _OTHER_TAG).cumsum(dtype=np.int32) + passed
            passed = int(stretch[-1])
            for name, limits in self.ranges.items():
                found = np.flatnonzero(_within(words, *limits))
                part = slice(filled[name], filled[name] + len(found))
                filled[name] = part.stop
                time_bin, address = np.divmod(words[found] & (_PROMPT - 1), self._bins)
                arrays[name][part] = book.crystals(address)
                if times is not None:
                    arrays[_TIMES[name]][part] = times[stretch[found]]
                if name == "events" and len(tof):
                    arrays["event_tof"][part] = tof[time_bin]
        return arrays

    def _allocate(self, *, timed: bool) -> dict[str, np.ndarray]:
        numbers = {_TIMES[name]: size for name, size in self.sizes.items() if timed}
        numbers |= {"event_tof": self.sizes["events"]} if self.layout.tof_bins else {}
        events = sum(self.sizes.values())
        check_memory(8 * events + 4 * sum(numbers.values()), f"A list of {events:,} events")
        pairs = {name: np.empty((size, 2), np.int32) for name, size in self.sizes.items()}
        return pairs | {name: np.empty(size, np.float32) for name, size in numbers.items()}

    def _chunks(self, title: str) -> Iterator[np.ndarray]:
        """Map one chunk at a time, so that the file never adds to the memory in use."""
        source, words = self.source, self.source.size // 4
        for start in tracked(range(0, words, _WORDS_AT_ONCE), title):
            count = min(_WORDS_AT_ONCE, words - start)
            yield np.asarray(np.memmap(source.data, "<u4", "r", source.offset + 4 * start, count))

    def _address_book(self) -> AddressBook:
        book = AddressBook(self.layout)
        if book.is_compressed:
            self.source.header.notices.append(
                "The addresses are compressed, and do not name single crystals. Each event is "
                "given one of its bin's pairs at random, which adds a little blur."
            )
        return book

    def _note_strangers(self, strangers: int, events: int) -> None:
        found = (
            f"{strangers:,} of the {events:,} events have an address outside the scanner, whose "
            f"sinogram is {' x '.join(map(str, self.layout.shape))}"
        )
        if strangers > _MOST_STRANGERS * events:
            raise InputError(
                f"{found}. The file is damaged, or the header is that of another: check "
                "'%axial compression' and '%maximum ring difference'."
            )
        if strangers:
            self.source.header.notices.append(f"{found}. They are left out.")


def _within(words: np.ndarray, least: int, end: int) -> np.ndarray:
    return (words >= least) & (words < end)


def _scanner_fields(layout: SinogramLayout) -> dict[str, Any]:
    """Return the scanner, by its name where the file has all of its bins."""
    scanner = layout.scanner
    is_whole = layout.bins == named_scanner(scanner.name).bins
    return {
        "scanner": scanner.name if is_whole else replace(scanner, bins=layout.bins),
        "max_ring_difference": layout.max_ring_difference,
    }


def _clock(header: Header, stream: _Stream) -> tuple[np.ndarray | None, dict[str, float]]:
    """Return the times between the tags, and one frame over what the file really holds."""
    claimed, words = header.number("image duration (sec)", 0), stream.source.size // 4
    promised = header.count("total listmode word counts", 0, minimum=0) or words
    if stream.source.size % 4:
        header.notices.append("The file is truncated: it ends within a word, which is left out.")
    if not len(stream.tags):
        header.notices.append(
            "The file has no time tags, so it cannot be cut into frames. Its duration is the "
            f"header's, for {promised:,} words, and it has {words:,}."
        )
        return None, {"frame_duration": claimed} if claimed > 0 else {}
    times, end = stretch_times(stream.tags, claimed, header.notices)
    duration = end - times[0]
    if promised != words or (claimed and abs(duration - claimed) > max(1, 0.01 * claimed)):
        cause = " It may be truncated." if words < promised or duration < claimed else ""
        header.notices.append(
            f"The header claims {claimed:g} s and {promised:,} words, but the file holds "
            f"{duration:g} s and {words:,}.{cause} The file's own length is used."
        )
    return times.astype(np.float32), {"frame_start": times[0], "frame_duration": duration}
