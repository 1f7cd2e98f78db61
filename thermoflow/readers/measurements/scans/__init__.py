"""Phase-contrast MRI, from NIfTI and DICOM files."""
