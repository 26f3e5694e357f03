"""deepinv is an extra. CI runs its notebook in .ci/check-lower-bounds, whose torch is PyPI's."""

from importlib.util import find_spec

collect_ignore = [] if find_spec("deepinv") else ["8_deepinv.ipynb"]
