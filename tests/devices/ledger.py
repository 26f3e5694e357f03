"""What a simulated device sends, receives and holds."""

import sys
import weakref
from collections import Counter
from functools import cache
from pathlib import Path

import torch

import torchrecon

_PACKAGE = Path(torchrecon.__file__).parent
_COPIES = ("_to_copy", "copy_")
INDEXING = ("index", "index_put", "index_put_", "_index_put_impl_")
# The host waits for a number from these, as for any op whose result's size depends on the data.
_READ_BACK = ("_linalg_check_errors", "_linalg_svd", "_linalg_eigh")
_DATA_DEPENDENT = {torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape}


class Ledger:
    """The transfers, by the line of torchrecon that caused each, and the device's memory.

    A single number that is an argument of an op travels with its launch, and is no transfer.
    `held` and `peak` are the bytes of the device's tensors, without any workspace inside an op.
    """

    def __init__(self):
        self.uploads, self.downloads = Counter(), Counter()
        self.held = self.peak = 0
        self._storages = {}

    def clear(self):
        """Count from here on."""
        self.uploads.clear()
        self.downloads.clear()
        self.peak = self.held

    def note_op(self, op, args, to_device):
        """Note the transfers of an op that touches the device."""
        name, reads_back = _about(op)
        if name in _COPIES:
            source = args[name == "copy_"]
            to_device = args[0].is_meta if name == "copy_" else to_device
            is_number = name == "copy_" and source.is_cpu and source.ndim == 0
            if source.is_meta != to_device and not is_number:
                (self.uploads if to_device else self.downloads)[_caller()] += 1
        elif name in INDEXING:
            indices = [each for each in args[1] if each is not None]
            if any(each.is_cpu for each in indices):
                self.uploads[_caller()] += 1
            if any(each.is_meta and each.dtype == torch.bool for each in indices):
                self.note_download()
        elif reads_back:
            self.note_download()

    def note_download(self):
        self.downloads[_caller()] += 1

    def note_memory(self, tensor):
        """Count a tensor's memory for as long as anything uses it."""
        storage = tensor.untyped_storage()
        key, size = storage._cdata, storage.nbytes()
        if key not in self._storages:
            self._storages[key] = weakref.ref(storage, lambda _: self._free(key, size))
            self.held += size
            self.peak = max(self.peak, self.held)

    def _free(self, key, size):
        del self._storages[key]
        self.held -= size


@cache
def _about(op):
    name = op.overloadpacket.__name__
    return name, name in _READ_BACK or bool(_DATA_DEPENDENT & set(op.tags))


def _caller():
    frame = sys._getframe()
    while frame:
        file = Path(frame.f_code.co_filename)
        if file.is_relative_to(_PACKAGE):
            return f"{file.relative_to(_PACKAGE)}:{frame.f_lineno}"
        frame = frame.f_back
    return "outside torchrecon"
