"""A kinetic fit from files: the tissue, the blood, the checks between them, and the results."""
