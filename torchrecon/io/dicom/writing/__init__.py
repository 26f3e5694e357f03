"""A reconstruction as a DICOM series: PET images, or NM volumes for SPECT."""
