"""Files of measured values: tables, PIV vectors and MRI scans."""
