"""Phantoms and scanners by name, as the command line knows them."""

from dataclasses import fields, replace
from typing import Any

from torchrecon.errors import check_choice
from torchrecon.physics.study import Study
from torchrecon.simulation.brain import Brain, Hoffman
from torchrecon.simulation.cardiac import Cardiac
from torchrecon.simulation.derenzo import Derenzo
from torchrecon.simulation.label_map import LabelMap
from torchrecon.simulation.pet import PETScanner
from torchrecon.simulation.pet_3d import PETScanner3D
from torchrecon.simulation.phantom import Phantom
from torchrecon.simulation.protocol import CARBON_11, NITROGEN_13
from torchrecon.simulation.scanner import Scanner
from torchrecon.simulation.spect import SPECTScanner
from torchrecon.simulation.thorax import Thorax
from torchrecon.simulation.torso import Torso

PHANTOMS: dict[str, type[Phantom]] = {
    "brain": Brain,
    "cardiac": Cardiac,
    "derenzo": Derenzo,
    "hoffman": Hoffman,
    "label_map": LabelMap,
    "thorax": Thorax,
    "torso": Torso,
}

_STATIC = {"schedule": "1x600", "counts": 1e6}
_CHEST = {"scatter_fraction": 0.4, "randoms_fraction": 0.05, "resolution": 5.0}
_AMMONIA = _CHEST | {"half_life": NITROGEN_13}
_THORAX = _CHEST | {"schedule": "4x30 4x120 10x300"}
_D710 = {"views": 288, "bins": 381, "resolution": 5.0}
_PINHOLE = {"size": 80, "slices": 80, "pixel_size": 0.8, "rows": 88, "bins": 128, "bin_size": 4.42}
_PINHOLE |= {"radius": 300.0, "pinhole_distance": 50.0, "pinhole_diameter": 1.75}
_CUI = {"views": 64, "bins": 64}

# Each phantom has a scanner of its own name. Then come the papers' settings, and the 3D scanners.
SCANNERS: dict[str, tuple[type[Scanner], dict[str, Any]]] = {
    "brain": (PETScanner, {}),
    "cardiac": (PETScanner, _AMMONIA | {"schedule": "30x0.1", "counts": 1.5e6}),
    "derenzo": (PETScanner, _STATIC),
    "hoffman": (PETScanner, _STATIC),
    "label_map": (PETScanner, {}),
    "thorax": (PETScanner, _THORAX),
    "torso": (SPECTScanner, {}),
    "abdalah_parallel": (SPECTScanner, {"pixel_size": 4.42}),
    "abdalah_pinhole": (
        SPECTScanner,
        _PINHOLE | {"steps": 90, "blur": (0.0, 1.95), "attenuation": False},
    ),
    "haggstrom_brain": (PETScanner, _D710 | {"size": 256, "counts": 4.2e6}),
    "haggstrom_cardiac": (PETScanner, _D710 | _AMMONIA | {"schedule": "150x0.1", "counts": 2.25e6}),
    "yu": (PETScanner, _STATIC),
    "xie": (PETScanner, {"size": 64, "schedule": "6x20 6x60 6x120", "half_life": CARBON_11}),
    "cui_brain": (
        PETScanner,
        _CUI | {"size": 64, "schedule": "4x20 4x40 4x60 4x180 14x300", "counts": 1e6},
    ),
    "cui_thorax": (PETScanner, _CUI | _THORAX | {"counts": 1e5}),
    **{name: (PETScanner3D, {"geometry": name}) for name in ("mmr", "mct", "vision", "signa")},
    "small": (PETScanner3D, {"geometry": "small", "size": 48, "counts": 1e6}),
}


def create_phantom(name: str, **options: Any) -> Phantom:
    """Return a named phantom, with some of its options changed."""
    kind = PHANTOMS[check_choice("phantom", name, PHANTOMS)]
    _check_options(f"{name} phantom", options, _option_names(kind))
    return kind(**options)


def create_scanner(name: str, **options: Any) -> Scanner:
    """Return a named scanner, with some of its options changed."""
    kind, preset = SCANNERS[check_choice("scanner", name, SCANNERS)]
    _check_options(f"{name} scanner", options, _option_names(kind))
    return kind(**preset | options)


def simulate(
    phantom: str | Phantom = "brain",
    scanner: str | Scanner | None = None,
    *,
    seed: int = 0,
    **options: Any,
) -> Study:
    """Return a noisy scan with its truth, as in `simulate("brain", size=64, counts=1e6)`.

    Args:
        phantom: A name or an object.
        scanner: A name or an object; by default the one that fits the phantom.
        seed: Of the noise alone. The phantom's option `subject` seeds anatomy and kinetics.
        options: Those of the phantom and of the scanner, mixed.
    """
    if isinstance(phantom, Phantom):
        kind = type(phantom)
    else:
        kind = PHANTOMS[check_choice("phantom", phantom, PHANTOMS)]
    if not isinstance(scanner, Scanner):
        scanner = create_scanner(_fitting_scanner(kind) if scanner is None else scanner)
    of_phantom, of_scanner = _option_names(kind), _option_names(type(scanner))
    _check_options("simulation", options, of_phantom | of_scanner)
    changes = {name: options.pop(name) for name in options.keys() & of_phantom}
    scanned = replace(phantom, **changes) if isinstance(phantom, Phantom) else kind(**changes)
    return replace(scanner, **options).acquire(scanned, seed)


def _fitting_scanner(kind: type) -> str:
    return next((name for name, known in PHANTOMS.items() if issubclass(kind, known)), "brain")


def _option_names(kind: Any) -> set[str]:
    return {each.name for each in fields(kind) if not each.name.startswith("_")}


def _check_options(owner: str, options: dict[str, Any], known: set[str]) -> None:
    for name in options:
        check_choice(f"{owner} option", name, known)
