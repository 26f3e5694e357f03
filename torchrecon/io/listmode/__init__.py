"""List-mode files in the formats of scanners and simulators."""
