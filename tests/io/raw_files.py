"""Raw PET files, written from the formats' descriptions with none of the package's geometry."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
import pydicom

SOURCE = np.array([45.0, -25.0, 12.0])
MM_PER_PS = 0.149896229
GRID = {"image_shape": (30, 30), "pixel_size": 6.0, "slices": 15, "slice_thickness": 5.0}


@dataclass(frozen=True)
class Ring:
    """By default the scanner named small."""

    rings: int = 8
    detectors: int = 96
    radius: float = 160.0
    pitch: float = 10.0
    gap_every: int | None = 12
    bins: int = 57
    offset: float = 0.0

    def place(self, ring, position):
        angle = 2 * math.pi * position / self.detectors + math.radians(self.offset)
        z = (ring - (self.rings - 1) / 2) * self.pitch
        return np.stack([self.radius * np.sin(angle), -self.radius * np.cos(angle), z], -1)

    def ends(self, view, bin_):
        t, count = bin_ - self.bins // 2, self.detectors
        return (view + t // 2) % count, (view - (t + 1) // 2 + count // 2) % count


SMALL, MMR = Ring(), Ring(64, 504, 335.0, 4.0625, 9, 344)


@cache
def coincidences(ring=SMALL, decays=30_000):
    """Return the point source's events: r1, d1, r2, d2, view, bin, and ps toward d1."""
    rng = np.random.default_rng(0)
    turn, slope = rng.uniform(0, 2 * math.pi, decays), rng.uniform(-0.25, 0.25, decays)
    way = np.stack([np.cos(turn), np.sin(turn), slope], -1)
    along = way[:, :2] @ SOURCE[:2]
    half = np.sqrt(along**2 + ring.radius**2 - SOURCE[:2] @ SOURCE[:2])
    hits = [SOURCE + (side * half - along)[:, None] * way for side in (1, -1)]
    lines = {
        ring.ends(view, bin_): (view, bin_)
        for view in range(ring.detectors // 2)
        for bin_ in range(ring.bins)
    }
    angles = [np.arctan2(hit[:, 0], -hit[:, 1]) - math.radians(ring.offset) for hit in hits]
    positions = np.rint(np.array(angles) * ring.detectors / (2 * math.pi)).astype(int)
    rings = np.rint(np.array(hits)[..., 2] / ring.pitch + (ring.rings - 1) / 2).astype(int)
    rows = []
    for (r1, r2), (d1, d2) in zip(
        rings.T.tolist(), (positions.T % ring.detectors).tolist(), strict=True
    ):
        if (d1, d2) not in lines:
            r1, d1, r2, d2 = r2, d2, r1, d1
        on_gap = ring.gap_every and not (d1 % ring.gap_every and d2 % ring.gap_every)
        if 0 <= min(r1, r2) <= max(r1, r2) < ring.rings and not on_gap:
            rows.append((r1, d1, r2, d2, *lines[d1, d2]))
    r1, d1, r2, d2, view, bin_ = np.array(rows).T
    far1, far2 = (np.linalg.norm(ring.place(*end) - SOURCE, axis=1) for end in ((r1, d1), (r2, d2)))
    toward_first = (far2 - far1) / 2 / MM_PER_PS + rng.normal(0, 400 / 2.355, len(rows))
    return r1, d1, r2, d2, view, bin_, toward_first


def segments_of(span, most):
    """Return the least and most ring difference of each segment, in the order 0, -1, +1."""
    segments = [(-(span // 2), span // 2)]
    while (least := segments[-1][1] + 1) <= most:
        top = min(least + span - 1, most)
        segments += [(-top, -least), (least, top)]
    return segments


def planes_of(segments, rings, r1, r2):
    """Return each pair's plane, and the size of each segment."""
    plane, sizes = np.full(np.shape(r1), -1), []
    for least, most in segments:
        nearest = 0 if least <= 0 <= most else min(abs(least), abs(most))
        axial = np.minimum(r1, r2) if least == most else r1 + r2 - nearest
        plane = np.where((least <= r2 - r1) & (r2 - r1 <= most), sum(sizes) + axial, plane)
        sizes.append(rings - nearest if least == most else 2 * (rings - nearest) - 1)
    return plane, sizes


def time_bin(toward_first, count, width=300):
    return np.rint(toward_first / width).astype(int).clip(-(count // 2), count // 2)


def siemens_addresses(span=1, mashing=1, times=1, most=7):
    """Return the address of each event, and the shape that they index."""
    r1, _, r2, _, view, bin_, toward_first = coincidences()
    plane, sizes = planes_of(segments_of(span, most), SMALL.rings, r1, r2)
    order = [0, 1, -1, 2, -2, 3, -3, 4, -4]
    stored = np.array([order.index(each) for each in time_bin(toward_first, times)])
    shape = times, sum(sizes), 48 // mashing, SMALL.bins
    return np.ravel_multi_index((stored, plane, view // mashing, bin_), shape), shape


def header_text(keys):
    lines = [f"{key}:={value}" for key, value in keys.items() if value is not None]
    return "\r\n".join(["!INTERFILE:=", *lines, ""])


def listed(values):
    return "{" + ",".join(map(str, values)) + "}"


SIEMENS = {
    "!originating system": 9999,
    "%study date (yyyy:mm:dd)": "2020:05:04",
    "%study time (hh:mm:ss GMT+00:00)": "10:30:00",
    "isotope name": "C-11",
    "%tracer injection date (yyyy:mm:dd)": "2020:05:04",
    "%tracer injection time (hh:mm:ss GMT+00:00)": "10:20:00",
    "%patient orientation": "HFS",
    "%energy window lower level (keV) [1]": 400,
    "%energy window upper level (keV) [1]": 620,
    "%coincidence window width (ns)": 2.7,
    "number of rings": 8,
    "%axial compression": 1,
    "%maximum ring difference": 7,
}
LIST_MODE = SIEMENS | {
    "%SMS-MI header name space": "PETLINK bin address",
    "name of data file": "scan.l",
    "%LM event and tag words format (bits)": 32,
    "%number of projections": 57,
    "%number of views": 48,
}


def list_words(addresses, each_ms=100):
    """Return prompts, with a time tag and three other tags before every `each_ms` of them."""
    words = []
    for ms, start in enumerate(range(0, len(addresses), each_ms)):
        words += [0x80000000 | ms, 0xA0000123, 0xC0000001, 0xFFFF0000]
        words += (0x40000000 | addresses[start : start + each_ms]).tolist()
    return np.array(words, "<u4")


def write_list(folder, words, keys=None):
    np.asarray(words, "<u4").tofile(folder / "scan.l")
    (folder / "scan.l.hdr").write_text(header_text(LIST_MODE | (keys or {})), newline="")
    return folder / "scan.l.hdr"


def write_dicom(path, text, data=None, tag=0x00291010, syntax=pydicom.uid.ExplicitVRLittleEndian):
    dataset = pydicom.Dataset()
    dataset.SOPClassUID, dataset.SOPInstanceUID = "1.3.12.2.1107.5.9.1", "1.2.3"
    dataset.Modality = "PT"
    dataset.add_new(0x00290010, "LO", "SIEMENS CSA NON-IMAGE")
    dataset.add_new(0x00291010, "OB", b"SV10\4\3\2\1")
    dataset.add_new(tag, "OB", text.encode() + b"\0" * (2 - len(text) % 2))
    if data is not None:
        dataset.add_new(0x7FE11010, "OB", data)
    dataset.file_meta = pydicom.dataset.FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    dataset.save_as(path, enforce_file_format=True)
    return path


def noticed(study, words):
    return any(words in notice for notice in study.notices)


def centre_of(image, voxel_size):
    """Return the (x, y, z) of an image's centre of mass."""
    image = np.asarray(image, float)
    index = np.indices(image.shape).reshape(3, -1) @ image.ravel() / image.sum()
    return ((index - (np.array(image.shape) - 1) / 2) * voxel_size)[::-1]
