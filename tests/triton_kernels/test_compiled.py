"""Every Triton kernel compiles to machine code for NVIDIA's and AMD's GPUs, with none at hand."""

from types import SimpleNamespace

import pytest
import torch
import triton
from triton.backends.compiler import GPUTarget

from torchrecon.kernels import patches
from torchrecon.kernels.gpu.catalog import KERNELS, LINES, PATCHES, RAYS, SHEETS
from torchrecon.kernels.gpu.choice import converted

TARGETS = {
    "sm_80": GPUTarget("cuda", 80, 32),
    "sm_90": GPUTarget("cuda", 90, 32),
    "gfx90a": GPUTarget("hip", "gfx90a", 64),
}
# The bytes of shared memory that a program gets on all three without asking for more.
SHARED_MEMORY = 48 * 1024


@pytest.fixture(params=TARGETS)
def compiled(request, monkeypatch):
    """Make each launch compile its kernel for a target, as it would there, and not run it."""
    target, programs = TARGETS[request.param], []
    driver = SimpleNamespace(
        get_current_target=lambda: target,
        get_current_device=lambda: request.param,
        get_current_stream=lambda device: 0,
    )
    monkeypatch.setattr("triton.runtime.jit.driver", SimpleNamespace(active=driver))
    run = triton.JITFunction.run

    def compile_only(*arguments, **options):
        programs.append(run(*arguments, **options | {"warmup": True}))

    monkeypatch.setattr(triton.JITFunction, "run", compile_only)
    yield programs
    for program in programs:
        assert program.metadata.target == target
        assert program.asm["cubin" if target.backend == "cuda" else "hsaco"].startswith(b"\x7fELF")
        assert program.metadata.shared <= SHARED_MEMORY


@pytest.mark.parametrize("kernel", KERNELS, ids=lambda kernel: kernel.name)
def test_every_variant_compiles(kernel, compiled):
    problems = kernel.problems()
    for reference, arguments in problems:
        kernel.twin(reference)(*converted(arguments, "cpu", torch.float32))
    assert len(compiled) == len(problems)


def test_sizes_of_one_compile(compiled):
    """Triton turns an argument of 1 into a constant, which is not a tensor."""
    one = torch.ones(1, 1, 1, 1)
    reference, (_, _, _, lines) = LINES.problems()[2]
    lines = lines._replace(pairs=lines.pairs[:1], shape=(1, 1, 1))
    LINES.twin(reference)(one, one[0, 0], 1.0, lines)

    reference, (_, sheets) = SHEETS.problems()[0]
    tables = {name: getattr(sheets, name)[:1] for name in ("rays", "planes", "levels")}
    SHEETS.twin(reference)(one, sheets._replace(**tables, slices=1, rows=1, cols=1))

    reference, (blocks, _, rays) = RAYS.problems()[0]
    voxel = blocks[:1, :3, :3]
    RAYS.twin(reference)(voxel, voxel, rays._make(each[:1] for each in rays))

    dual, table = torch.ones(1, 1, 1, 1, 16), torch.ones(1, 16)
    rest = table, table[None], one[0].long(), (one[0, 0], one[0, 0])
    PATCHES.twin(patches.fused_backward_reference)(dual, table, dual, dual, *rest)
    assert len(compiled) == len(KERNELS)


def test_the_largest_patch_compiles(compiled):
    dual, table = torch.ones(1, 2, 16, 16, 16), torch.ones(2, 16)
    rest = table, dual[0, 0], dual[0, ..., 0].long(), (torch.eye(16), torch.eye(16))
    PATCHES.twin(patches.fused_backward_reference)(dual, table, dual, dual, *rest)
    assert len(compiled) == 1
