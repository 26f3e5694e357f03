"""DICOM: PET images, and NM projections and volumes."""
