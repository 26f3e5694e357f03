"""Arrays as PNG pictures."""

from base64 import b64encode
from io import BytesIO

import numpy as np
from PIL import Image

# From black through violet and orange to pale yellow, evenly rising in lightness.
_HEAT = ("000004", "2a0b55", "65156e", "a02a62", "d54841", "f57d15", "fac127", "fdfdb0")
_SIGNED = ("1f4e9c", "86b0dc", "f7f7f7", "ee9f83", "a81529")


def heat_palette() -> np.ndarray:
    """Return 256 colours, `(256, 3)`."""
    return _palette(_HEAT)


def signed_palette() -> np.ndarray:
    """Return 256 colours from blue through white to red."""
    return _palette(_SIGNED)


def _palette(colors: tuple[str, ...]) -> np.ndarray:
    stops = np.array([list(bytes.fromhex(color)) for color in colors])
    places = np.linspace(0, 255, len(stops))
    channels = [np.interp(np.arange(256), places, channel) for channel in stops.T]
    return np.stack(channels, axis=1).round().astype(np.uint8)


def levels(image: np.ndarray, low: np.ndarray | float, high: np.ndarray | float) -> np.ndarray:
    """Return the values from `low` to `high` as 0 to 255."""
    spread = np.where(high > low, np.subtract(high, low), 1)
    return (255 * np.clip((image - low) / spread, 0, 1)).round().astype(np.uint8)


def tiled(tiles: np.ndarray, columns: int) -> np.ndarray:
    """Return `(count, rows, cols)` side by side, row after row."""
    count, rows, cols = tiles.shape
    padded = np.pad(tiles, ((0, -count % columns), (0, 0), (0, 0)))
    return padded.reshape(-1, columns, rows, cols).swapaxes(1, 2).reshape(-1, columns * cols)


def png(picture: np.ndarray, palette: np.ndarray | None = None) -> bytes:
    """Return 8-bit levels as a PNG, in grey or in the colours of `palette`."""
    image = Image.fromarray(np.ascontiguousarray(picture))
    if palette is not None:
        image.putpalette(palette.tobytes())
    buffer = BytesIO()
    image.save(buffer, "PNG", compress_level=4)
    return buffer.getvalue()


def address(picture: bytes) -> str:
    """Return a PNG as the source of an `img`."""
    return "data:image/png;base64," + b64encode(picture).decode()


def contact_sheet(series: np.ndarray) -> bytes:
    """Return `(frames, rows, cols)` as a PNG of one row, each from 0 to its own bright values."""
    bright = np.percentile(series, 99.9, axis=(1, 2), keepdims=True)
    return png(tiled(levels(series, 0, bright), len(series)), heat_palette())
