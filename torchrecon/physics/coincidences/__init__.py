"""The physics of pairs of crystals, which list-mode events and 3D sinograms share."""
