"""The file of the network's weights: plain tensors in half precision, with a version."""

from collections.abc import Mapping
from importlib.resources import files
from io import BytesIO
from typing import Any

import torch

from torchrecon.errors import InputError
from torchrecon.solvers.learned.network import Network

FORMAT = "torchrecon learned weights"
# Raise it whenever the network's inputs change, as well as its layers or the file's layout.
VERSION = 1
SHIPPED = files(__package__) / "weights.pt"


def encoded(network: Network, training: Mapping[str, Any]) -> bytes:
    """Return the content of a file, with some plain figures of how the network was trained."""
    weights = {name: value.cpu().half() for name, value in network.state_dict().items()}
    content = {"format": FORMAT, "version": VERSION, "training": dict(training), "weights": weights}
    torch.save(content, buffer := BytesIO())
    return buffer.getvalue()


def decoded(data: bytes) -> Network:
    """Return the network in a file's content. Nothing in it is run or imported."""
    content = torch.load(BytesIO(data), map_location="cpu", weights_only=True)
    if (found := (content.get("format"), content.get("version"))) != (FORMAT, VERSION):
        raise InputError(
            f"This torchrecon reads version {VERSION} of {FORMAT}, but the file holds version "
            f"{found[1]} of {found[0]}. Install the package again, or train the weights again."
        )
    with torch.device("meta"):  # so that no random numbers are drawn
        network = Network()
    network.load_state_dict(content["weights"], assign=True)
    return network.float()
